"""REST, metrics and the dashboard. Start at `routes`."""
