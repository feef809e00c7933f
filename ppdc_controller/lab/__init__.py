"""An emulated network to run the controller against. Start with `network`, then `demo`."""
