"""Threads, memory, inputs and outputs.

All that depends on the operating system is here. Memory is checked before it is taken, since the
system would kill the process without a word. An output is written under another name and then
renamed, so that it appears whole or not at all.
"""
