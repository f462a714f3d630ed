"""The envelope of the stored formats.

A *frame* has a kind, a version, a length, a body and a checksum. A `Reader` checks those first, and
then each field against the bytes that are left. So damaged input raises `FormatError` before any
kernel sees it.
"""
