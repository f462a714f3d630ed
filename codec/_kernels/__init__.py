"""Compiled XOR, and how it is compiled.

A *kernel* is a numba function that works on raw addresses and checks no index, so its caller must
check whatever comes from a file. `intrinsics` has the vector operations that numba lacks.
Compiling is most of a first run's time, so `compiler` shortens it, and `entries` keeps the results
on disk.
"""
