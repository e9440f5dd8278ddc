"""The agents that learn for one source at a time, with one network that all the sources share.

If a send costs a fixed *channel price*, each source is a small decision process of its own, and
every source's step is a sample of it. `sources.py` describes those processes, and
`network.py` has the network. `index_dqn.py` and `shared_ppo.py` are the two learners. The second
trains on the VecEnv of `request_env.py`, whose rewards come from `market.py`, and whose public form
is in `vec_env.py`.
"""
