"""Reports: tables for the terminal and CSV, plots, and one self-contained page."""
