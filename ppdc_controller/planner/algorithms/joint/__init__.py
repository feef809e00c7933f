"""Several chains and replicas. Start at `search`, which has a `placer` for each chain.

`tighten` then raises the `bound`, in which each chain is one or two `parts`.
"""
