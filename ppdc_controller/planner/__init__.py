"""Problem in, plan out. No I/O."""
