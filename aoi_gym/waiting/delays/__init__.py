"""Delay processes: how the delays of one source's updates are sampled and integrated.

Start with `process.py`, which defines the `DelayProcess` interface, and `rule.py`, which defines
the expectations that a solver asks of it. There are two families of processes:

- Finite Markov chains (`chain.py`) are summed exactly (`sums.py`).
- Continuous distributions (`continuous.py`) are written as functions of a standard normal variable
  (`marginals.py` and `scores.py`), and integrated numerically (`gaussian_rule.py`).

Throughout this package Y is the last delay, Y' is the next one, g is the age penalty, and G is the
integral of g from 0.
"""
