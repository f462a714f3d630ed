"""What runs on a receiver: the web server for its clients, its cache, and its session."""
