"""The ways of measuring a slot. Each policy has a meter of its own.

`planning` counts the exact bytes with no file read. `decoding` also encodes them, and decodes each
request from that user's cache alone. `formula` measures nothing, and its figures are labelled so.
"""
