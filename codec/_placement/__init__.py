"""What each user holds: the manifest, the cache, and the kinds of placement.

A placement is a pure function of the manifest and a user's name. So a server knows every cache
without being told, and a decoder knows what the others hold. A cache is a manifest and one
*section* for each file. `random` and `explicit` rank a file's symbols, and `designed` follows an
array.
"""
