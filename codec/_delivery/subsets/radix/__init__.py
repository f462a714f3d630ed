"""Sorting symbols of a bit or a byte by their holders, 64 at a time.

This is a radix sort whose digits are the members' masks. The first step keeps the symbols that one
member lacks. Each later step takes another member, and puts the symbols that it lacks before those
that it holds, in the order that they had. In the end each holder set's symbols are one run, in the
order of the file, which is that set's piece.

The masks of later steps have to go through the earlier ones too. What results is a step's *key*.
With the keys, a file's symbols take the same steps, forward or back. `bitwise` moves bits with the
CPU's bit extract, and `bytewise` moves bytes with its byte compress.
"""
