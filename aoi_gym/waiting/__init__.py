"""The waiting model, in which one source chooses how long to wait between its updates.

`problem.py` combines a process of `delays/`, a penalty and one of the `links/` into a `Problem`.
`policies.py` has the policies that can be saved, and `fitting.py` fits one to logged delays.
"""
