"""Designed placement: the caches follow a placement delivery array.

`layout` cuts a file into the array's pieces, `tiers` says which files are coded, and `placement`
fills the caches. The other modules choose a design for the `designer`. There are too many to try,
so `estimates` ranks the `candidates` by formula, and `search` tries the best on the drawn requests
of a `forecast`. `counting` gives the exact bytes of any requests.
"""
