"""Spreads the connections to one address over backends, and leaves out those that fail."""
