"""Numerical tools that depend on neither the waiting model nor the scheduling model."""
