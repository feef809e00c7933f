"""The proved optimum for one chain. Start at `search`, which prunes with `bound`."""
