"""What is known about the network: switches, links, hosts and rates."""
