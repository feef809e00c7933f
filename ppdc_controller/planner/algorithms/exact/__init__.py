"""The proved optimum for one chain. Start at `search`."""
