"""The agent `structured`, which estimates the problem from its steps and solves that estimate."""

MIN_BATCH_STEPS = 100
"""On a small budget, `n_envs` is lowered so that each environment takes this many steps."""
