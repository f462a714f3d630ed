"""Where requests come from.

A `workload` is a popularity or a trace. `slots` draws from it as the paper does, with one request
for each user. `log` cuts a log by its own times instead, for `replay`.
"""
