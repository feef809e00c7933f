"""Whether a move is worth making. Start at `gain`."""
