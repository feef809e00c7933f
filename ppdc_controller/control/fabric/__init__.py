"""What is known of the network, and how to talk to a switch. Start at `network`."""
