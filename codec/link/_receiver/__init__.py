"""What runs on a receiver: the web server for its clients, its cache, and its session.

The `front` takes a client's request, and an `answer` writes the file. That comes from the `supply`,
which also holds what is read `ahead`. The `receiver` gets each file by the cheapest way that works:
from the store, by a broadcast that its `session` hears, or by HTTP from `upstream`. Whatever the
way, the file's digest is checked. The `worker` reads and writes the store, the `keeper` fills it,
and the `follower` keeps it at the server's manifest.
"""
