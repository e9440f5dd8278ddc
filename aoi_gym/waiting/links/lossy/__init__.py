"""The lossy link, on which an update may be lost, and the source hears of it only after a delay.

`simulator.py` has one step, and `link.py` the link and its solver. A policy is scored over one
cycle from delivery to delivery (`cycle.py`), with the help of a grid of ages (`age_grid.py`) and of
quadrature nodes for a round trip (`round_trips.py`).
"""
