"""Several chains and replicas. Start at `search`, which has a `placer` for each chain."""
