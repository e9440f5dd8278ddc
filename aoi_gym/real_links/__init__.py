"""Tools for a user's real network connection, as opposed to a simulated link.

`traces` reads a log of measured delays. `advice` replays senders on such a log to tell whether
waiting between updates would help. `trial` compares senders on the live connection. The
environments and solvers do not import this package.
"""
