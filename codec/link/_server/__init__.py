"""What runs on the server: its routes, its windows and pacing, its manifest, and its records."""
