"""What each user holds: the manifest, the cache, and the kinds of placement."""
