"""Traffic-optimal VNF placement and migration for policy-preserving data centers."""
