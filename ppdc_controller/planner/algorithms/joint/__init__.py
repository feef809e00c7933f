"""Several chains, replicas, limits and admission. Start at `run`, which calls `search`.

A `layout` has a `placer` for each chain, and may be under `limits`. `tighten` raises the `bound`,
in which each chain is one or two `parts`.
"""
