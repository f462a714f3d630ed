"""Learning what to cache from the requests that have been made.

`popularity` counts the requests, and forgets them in time. From those counts the `learner`
forecasts the best coded tiers, and also finds LFU's whole files. A forecast can be wrong, so
`evidence` of what each would really have sent decides between the two.
Nothing here has a clock or a file, so that `replay` and `serve` run the same code.
"""
