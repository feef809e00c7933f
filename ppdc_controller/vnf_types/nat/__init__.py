"""Gives every client one source address."""
