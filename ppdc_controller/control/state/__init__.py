"""What outlasts a restart. Start at `saved`, the value that a store holds."""
