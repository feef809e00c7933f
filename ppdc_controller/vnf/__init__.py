"""The controller's unprivileged side of the agents. Read `driver`, `protocol`, then `agents`."""
