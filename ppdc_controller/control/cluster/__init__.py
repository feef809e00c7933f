"""Standby controllers on etcd. Start at `election`; `store` holds what the state file would."""
