"""Starts the controller's process. `manager` reads the flags, and `assemble` builds the parts."""
