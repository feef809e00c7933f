"""Topology files. Start at `read`."""
