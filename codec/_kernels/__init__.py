"""Compiled XOR, and how it is compiled."""
