"""The search for XORs of any symbols of which each receiver holds all but its own."""
