"""The deliveries that send a message for each subset of the members."""
