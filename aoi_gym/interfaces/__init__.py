"""The interfaces that the waiting model and the scheduling model both implement.

A problem (`problem.py`) has three parts: `Dynamics` simulates it, an `Evaluator` computes the exact
score of a policy, and a `Solver` computes the optimum. Code that is shared by the two models uses
them through these interfaces.
"""
