"""Delay processes."""
