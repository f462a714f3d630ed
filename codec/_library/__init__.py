"""The files that a server holds, and their catalog.

A `catalog` has only names, sizes and digests, which is all that a manifest stores and a plan needs.
The `contents` produce the bytes on demand, and check each file against its digest before it is
coded. So a file that has changed gives an error, and never a wrong broadcast.
"""
