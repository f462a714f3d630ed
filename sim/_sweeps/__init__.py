"""Many runs: where they are carried out, and the folder that they resume from.

A run depends only on its configuration and its number. So its results are the same in any process
or on any machine, and one that has finished need never be repeated.
"""
