"""The ppdc command. Start with `main`, which lists the sub-commands."""
