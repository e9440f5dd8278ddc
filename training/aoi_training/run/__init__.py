"""One run: its plan, its training, its score and its folder."""
