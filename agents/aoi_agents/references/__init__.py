"""Reference policies. They read the problem's whole law, so they are yardsticks, not learners."""
