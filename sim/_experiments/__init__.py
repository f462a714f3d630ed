"""What each command simulates, and how it sets out the results.

Each module makes a command's configurations, and turns their figures into an `Outcome`: a summary
for JSON, a report, and rows for CSV. None of them runs or prints anything, so the commands and the
Python API give the same results.
"""
