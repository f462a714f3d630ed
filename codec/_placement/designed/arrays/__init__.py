"""Placement delivery arrays: two families that are computed, and tables."""
