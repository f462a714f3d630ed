"""Learning what to cache from the requests that have been made."""
