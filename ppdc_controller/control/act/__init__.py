"""Changing the network: rules, VNF instances, and the move that takes both."""
