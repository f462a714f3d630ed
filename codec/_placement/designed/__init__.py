"""Designed placement: the caches follow a placement delivery array.

`layout` cuts a file into the array's pieces, `tiers` says which files are coded, and `placement`
fills the caches. The other modules choose a design for the `designer`. There are too many to try,
so `search` ranks the candidates by formula, and tries the best on drawn requests. `counting` gives
the exact bytes of any requests.
"""
