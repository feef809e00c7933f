"""Running VNFs: the driver interface, the agent that implements it, the built-in types."""
