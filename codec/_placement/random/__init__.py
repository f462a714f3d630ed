"""Decentralized random placement.

Each user orders a file's symbols by a keyed `permutation`, and holds the first ones. Anyone can
work that order out from the two names, so no mask is stored, and a larger cache only adds to a
smaller one. `masks` runs the same permutation on 64 symbols at a time.
"""
