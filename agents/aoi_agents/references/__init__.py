"""The reference policies, which are computed from the true model and take no training steps."""
