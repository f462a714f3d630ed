"""The files that a server holds, and their catalog."""
