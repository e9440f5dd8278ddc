"""Readers of delay logs."""
