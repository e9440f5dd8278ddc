"""The pictures of policies, results and network logs, which are all drawn with Matplotlib."""
