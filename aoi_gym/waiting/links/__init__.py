"""The kinds of link. A link is the simulated path from one source to its receiver.

`link.py` has the base class, and is the place to start reading. `paper/` is the link of the paper.
On the other three, `battery/`, `lossy/` and `fading.py`, a wait also changes later steps.
"""
