"""Learning what to cache from the requests that have been made.

The `learner` counts requests in a `tally` that forgets, and notes the users' `activity`. When
`reviews` says that it is due, a `forecast` gives the best coded tiers, and `whole` gives LFU's. A
forecast can be wrong, so `evidence` of what each would really have sent decides between them.
Nothing here has a clock or a file, so that `replay` and `serve` run the same code.
"""
