"""Whether a measured link should wait."""
