"""Transfers state between two instances, whether one agent has both or each has its own.

`transfers` runs a `half` for each instance, and the halves talk through a `peer`.
"""
