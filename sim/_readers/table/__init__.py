"""Delimited text: its shape, the roles of its columns, and its rows.

`shape` finds the delimiter and the header. `roles` and `settling` say which column is the id, the
time and so on, by the header's `words` or else by the `values`. `rows` then reads the file in
batches.
"""
