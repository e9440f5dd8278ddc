"""`compare` and its studies, which draw a metric against a parameter for several agents."""
