"""From a placement to rules, with no I/O. Start at `pipeline`, then `compile` and `update`."""
