"""The scheduling model: several sources share some channels, and a scheduler picks who sends.

A slot is defined for one source at a time, by a function `step(state, action)` that yields its
outcomes. `markov` simulates and solves any such sources from tables of those outcomes. `plain` has
closed forms and faster code for problems in which each source's only state is its age. The modules
in this folder are shared by both.
"""
