"""A cache on disk that grows and changes one section at a time.

docs/reference/formats.md specifies it.

A section's key depends on its file's name, digest and form, and not on the rest of the manifest. So
under a new manifest, each section that is still needed is simply found again. A section that is
missing or damaged counts as lacking, and is fetched like any other.
"""
