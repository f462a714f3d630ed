"""The link's rules: what is sent, and when. Nothing here has a socket, a file or a clock.

Requests and reports are `messages` over TCP, broadcasts are `packets` over UDP, and `downloads` go
over HTTP. On the server, the `sender` gathers requests into `windows`, the `ledger` knows what the
caches lack, and `rate_control` sets the send rate. On a receiver, the `listener` collects packets,
and `following` says how to keep up with the manifest. A receiver reports only how many packets it
lacks, since any `repair` packet replaces any lost one. The caller passes the time in, so tests run
hours of the link in seconds.
"""
