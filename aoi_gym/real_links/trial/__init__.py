"""Senders compared on a live link. All times here are in ms."""
