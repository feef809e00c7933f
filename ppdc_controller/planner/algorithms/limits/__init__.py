"""Bandwidth and throughput. `usage` measures a placement, and `search` finds one that fits."""
