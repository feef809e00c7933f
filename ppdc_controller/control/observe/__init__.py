"""Learns the switches, links, hosts and rates. Start at `network`, which holds them."""
