"""Numerical tools, which know nothing of either model."""
