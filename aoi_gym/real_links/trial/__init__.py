"""Compare ways of sending on a live network connection. `running.trial` is the entry point.

A trial first calibrates four senders to the connection (`senders`), then lets them take turns
(`running`), and finally compares them (`verdict`). `probing` sends the probes of any sender over
any `Connection`, and `udp` implements the real one. Times are in ms unless a name says otherwise.
"""
