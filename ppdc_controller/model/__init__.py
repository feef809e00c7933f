"""What the problem is made of. No I/O. Start at `fabric`, `chain` and `demand`, then `cost`."""
