"""Plain sources, whose only state is their age. Closed forms and fast paths apply to them."""
