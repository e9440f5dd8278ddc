"""Our own learner, which works out the best policy for its own log."""
