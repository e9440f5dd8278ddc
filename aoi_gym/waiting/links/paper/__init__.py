"""The link of the paper: Sun et al., "Update or Wait: How to Keep Your Data Fresh".

`simulator.py` has one step, and `link.py` the mathematics and the link itself. `integrals.py`
computes a policy's value, `methods.py` searches for the optimal price, and `zero_wait.py` has the
theorems that say when waiting does not pay.
"""
