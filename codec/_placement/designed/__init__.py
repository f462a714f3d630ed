"""Designed placement: the caches follow a placement delivery array."""
