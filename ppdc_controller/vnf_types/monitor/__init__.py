"""Counts packets and bytes for each flow, in nftables sets that the agent reads."""
