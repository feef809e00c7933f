"""A transparent stateful firewall."""
