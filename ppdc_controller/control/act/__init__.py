"""Changes the network. Start at `rollout` for VNF instances and `reconciler` for rules."""
