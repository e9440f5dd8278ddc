"""The lossy link."""
