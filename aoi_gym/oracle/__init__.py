"""The exact optimum, and the numerical tools that links find it with."""
