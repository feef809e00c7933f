"""Work without a network. Start at `planning` for `ppdc plan`, `compare` for `ppdc simulate`."""
