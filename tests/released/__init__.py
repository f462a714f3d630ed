"""What release 9f70bcb offered and stored. The files in `v1/` came from it: never remake them."""
