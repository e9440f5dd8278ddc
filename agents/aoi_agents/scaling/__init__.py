"""Our presets' units for observations, actions and rewards, for any algorithm to use."""
