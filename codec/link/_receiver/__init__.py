"""What runs on a receiver: the web server for its clients, its cache, and its session.

A request goes down through these layers, and a file comes up. No module calls one above it.

1. `front` takes a client's request and writes the answer, with the status and `headers` that fit.
2. `read_ahead` guesses from the requests which files will be wanted next.
3. `supply` gets each file by the cheapest way that works, and holds it in memory.
4. `follower` keeps a session open, and has the store follow the server's manifest.
5. `keeper` fills the store, decodes from it, and tells the server what it lacks.
6. `session` asks for files and hears their broadcasts through the `inlet`. `worker` reads and
   writes the store on a thread.
7. `upstream` makes the HTTP requests to the server.

All layers read the current manifest from the one `Listings` of `listing`.
"""
