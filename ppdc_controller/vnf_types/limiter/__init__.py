"""Shapes traffic with a token bucket on each port."""
