"""Reports: tables for the terminal and CSV, plots, and one self-contained page.

A report is first made as plain data in `model`, and stored as JSON. So it can be drawn again later,
without running anything.
"""
