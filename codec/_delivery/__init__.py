"""Deliveries: each turns a demand into a schedule, which a broadcast carries out.

A schedule says which symbols each message XORs, and is made without reading a file. So the exact
size of a broadcast is known beforehand, and `auto` can plan several deliveries and run only the
shortest. A receiver works out the same schedule from the requests and its manifest. Only `clique`
has to send its schedule along.
"""
