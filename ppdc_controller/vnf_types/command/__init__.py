"""The user's own program on the two ports, as the agent's configuration defines it."""
