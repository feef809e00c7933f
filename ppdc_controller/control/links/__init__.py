"""Finds links, and watches their health, delay and MTU. Start at `link_monitor`."""
