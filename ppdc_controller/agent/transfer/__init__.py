"""Measures and transfers state, one file for each kind. Start with `transfer`."""
