"""An emulated network to run the controller against."""
