"""The envelope of the stored formats."""
