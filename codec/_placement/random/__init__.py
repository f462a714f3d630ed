"""Decentralized random placement."""
