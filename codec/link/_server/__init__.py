"""What runs on the server: its routes, its windows and send rate, its manifest, and its records.

A `source` gives each `revision` of the manifest. The `station` hears the receivers in its `roster`.
Its `dispatcher` encodes their requests on other threads, and its `multicast` sends the packets.
One event loop owns all of that, so nothing needs a lock. Whatever cannot be broadcast goes by the
HTTP `routes`, so a fault costs bytes and not a request.
"""
