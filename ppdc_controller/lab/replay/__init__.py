"""Experiments on real packets. Start at `engine`."""
