"""The battery link, on which each update spends a unit of energy that the source has harvested.

`simulator.py` has one step, and `link.py` the mathematics, the link and its solver. They use the
expected cost of one step (`steps.py`), the distribution of the charge after some time
(`charging.py`), and the Markov chain that a policy makes of the charge and the delay (`chain.py`).
"""
