"""The agents that learn for one source at a time, with one network that all the sources share.

If a send costs a fixed *channel price*, each source is a small decision process of its own, and
every source's step is a sample of it. `sources.py` describes those processes, and `vec_env.py`
presents them to Stable-Baselines3. `shared_ppo.py` and `index_dqn.py` are the two learners.
"""
