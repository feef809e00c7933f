"""Problem in, placement out: the paper's algorithms, and the exact and joint searches."""
