"""The Gymnasium environments.

`single.py` is the place to start reading, and `vector.py` steps many copies at once. `registry.py`
gives them their ids. `price.py` has a wrapper that learns the price in the reward.
"""
