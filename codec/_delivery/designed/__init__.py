"""The deliveries of a designed placement.

The design's array fixes which pieces go into each message, so only the lengths depend on the
requests. `loads` works those out for each layer. One of three coders then does the XOR: `rows` for
long pieces, single bits and any array; `passes` for short pieces of the two families; and `planes`
for wide grids, whose bytes lie in another order. `deliveries` chooses among the three.
"""
