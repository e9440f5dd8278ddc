"""Real links: their logs, advice from those, and live trials. No model imports this."""
