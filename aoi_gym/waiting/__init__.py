"""The first model: one source, which chooses how long to wait between updates."""
