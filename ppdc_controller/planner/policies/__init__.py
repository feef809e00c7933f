"""Whether a move is worth making. Start at `planner`."""
