"""Threads, memory, inputs and outputs."""
