"""The stored results of runs, and the code that merges, groups and summarises them."""
