"""Deliveries: each turns a demand into a schedule, which a broadcast carries out."""
