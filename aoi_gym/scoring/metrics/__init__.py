"""Metrics: what a policy does to the age, the peak age, the sending rate and more.

Every metric is the ratio of two long-run sums, such as the sum of the peak ages and the number of
deliveries. `of_links.py` and `of_sources.py` define those sums for each model, and compute them
exactly for a decision rule. `sampling.py` rolls out any other policy.

Start reading at `measuring.py`.
"""
