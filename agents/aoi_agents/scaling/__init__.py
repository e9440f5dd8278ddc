"""The scalings, which bring observations, actions and rewards to a size of about 1.

A scaling's units are measured from the first steps of a run, so one preset serves every task and
every unit of time. `base.py` has the interface, `units.py` selects and stores a scaling, and
`wrapper.py` applies one to a Gymnasium environment.
"""
