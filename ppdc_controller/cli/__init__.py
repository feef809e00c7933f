"""The ppdc command."""
