"""What 9f70bcb (`v1/`), f812e03 (`v2/`), 0914993 (`v3/`) and 69f4f02 (`v4/`) offered and stored.

Never remake these files.
"""
