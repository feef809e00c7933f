"""Where the VNFs should be, and when to ask."""
