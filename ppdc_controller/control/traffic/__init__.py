"""Reads the switches' counters: flows' rates, ports' loads and VNFs' ratios."""
