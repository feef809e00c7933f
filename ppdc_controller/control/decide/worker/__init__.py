"""The processes that plan. `template` forks them, `serve` runs in them, and `client` asks them."""
