"""The agents that are built on Stable-Baselines3, and the VecEnvs that they train on."""
