"""A cache on disk that grows and changes one section at a time. docs/formats.md specifies it."""
