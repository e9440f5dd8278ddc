"""Sketches: the few numbers that results keep of a policy, so that it can be drawn later.

Each kind of problem has a module with two functions. `of_optimum` chooses the points at which a
task's policies are compared, and returns fields of a `TaskRecord`. `of_policy` asks another policy
about the same points, and returns fields of a `Result`. Its `record` is that `TaskRecord` as a
dictionary.
"""
