"""What each command simulates, and how it sets out the results."""
