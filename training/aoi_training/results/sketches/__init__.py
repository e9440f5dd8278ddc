"""The few numbers from which a policy is drawn later, for each model."""
