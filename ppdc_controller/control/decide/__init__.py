"""Decides where the VNFs go. Start at `placer`, which makes a `choice` from a `snapshot`."""
