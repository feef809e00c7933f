"""The controller's unprivileged side of an agent. Read `driver`, then `protocol` and `client`."""
