"""What the controller knows about the network, and what it does about it."""
