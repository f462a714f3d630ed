"""What 9f70bcb (`v1/`), f812e03 (`v2/`) and 0914993 (`v3/`) offered and stored.

Never remake these files.
"""
