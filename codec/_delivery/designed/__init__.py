"""The deliveries of a designed placement."""
