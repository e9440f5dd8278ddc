"""Tell from a log of delays whether a sender should wait. `verdict.advise` is the entry point.

The sender in question is the paper's: it sends an update, awaits the reply, waits, and sends again.
A replay computes the penalty that such a sender would have had on the log. There are two kinds,
`on_clock` and `in_sequence`. `backtest` uses either to test a fitted policy on data that it was not
fitted to, `diagnostics` finds the logs that cannot answer the question, and `decision` weighs the
two. A probe is one packet or request in the log.
"""
