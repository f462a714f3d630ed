"""One simulation: policies, slot by slot, under a meter.

In each slot of a `run`, a policy chooses what to cache, its meter fills the caches and serves the
requests, and only then does the policy see them. So no policy can look ahead. The `record` keeps
each slot, and `figures` and `verdict` sum the runs up.
"""
