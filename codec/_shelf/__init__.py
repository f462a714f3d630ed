"""Values by key in a store's file, and the index that says where they lie.

A value lies in one or more *extents*, each with a record in the `index` and a checksum of its own.
So a crash or a damaged byte costs one value, and nothing has to be written in order. `space` finds
room within the file's bound. This package knows nothing of manifests; `_store` gives the keys their
meaning.
"""
