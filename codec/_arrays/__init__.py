"""Placement delivery arrays: two families that are computed, and tables.

An array has a row for each piece and a column for each seat. A star means that the seat caches the
piece, and cells with the same label make one message. The families have billions of cells, so they
are never stored: any range of their messages is worked out when it is needed.
"""
