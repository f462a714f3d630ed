"""What is in a packet, what a receiver lacks, and when to send what. No socket and no clock.

Requests and reports are `messages` over TCP, and broadcasts are `packets` over UDP. On the server,
the `sender` gathers requests by the rules of `windows` and `grouping`, and gives each `transfer`
its `turns` at the `pace`. On a receiver, the `listener` collects the packets. It reports only how
many it lacks, since any `repair` packet mends any loss. The caller passes the time in, so tests run
hours of it in seconds.
"""
