"""Read logs of measured delays. `reading.read_trace` is the entry point.

A probe is one packet or request whose delay was measured. The readers mark a lost probe by a delay
of NaN. There are two readers, and both return a `trace.Trace`.

`ping` reads the output of ping and similar tools. `ping_lines` parses single lines, `ping_runs`
groups them by command, and `ping_clock` works out when each probe was sent.

`table` reads tables. `tidying`, `delimiters` and `layout` find the table in a text, and `records`
makes one from JSON. `formats` and `columns` choose the columns, `cells` and `stamps` parse them,
`failures` finds the lost probes, and `series` refuses tables that are not one series of delays.

Both readers use `clocks` to turn imperfect timestamps into send times.
"""
