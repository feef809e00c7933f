"""Simulation: workloads, policies, and what they cost over time."""
