"""Sweeps, which do many runs in worker processes, and searches over an agent's settings."""
