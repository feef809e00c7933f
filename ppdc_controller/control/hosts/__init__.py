"""Finds hosts, and answers what they send that no rule carries. Start at `edge`."""
