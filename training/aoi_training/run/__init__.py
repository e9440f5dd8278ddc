"""One run, which trains one agent on one task with one seed.

`job` plans runs, `learning` trains, `execution` adds the scoring, and `folder` stores the result.
`training` puts these together for `aoi_training.train`.
"""
