"""Whether a move is worth making."""
