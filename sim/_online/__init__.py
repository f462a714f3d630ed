"""One simulation: policies, slot by slot, under a meter."""
