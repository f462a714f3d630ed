"""From a path, a pipe or an archive to bytes and text.

Compression and encoding are told from the first bytes, and never from a suffix. A file is read more
than once, first to recognize it, so a pipe is copied to a temporary file.
"""
