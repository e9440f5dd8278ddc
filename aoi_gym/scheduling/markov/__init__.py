"""Markov sources, each of which is any finite Markov decision process, stored as tables."""
