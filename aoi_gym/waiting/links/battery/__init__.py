"""The battery link."""
