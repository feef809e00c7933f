"""What `simulate` and `replay` share. Start at `description`, and then `runner`."""
