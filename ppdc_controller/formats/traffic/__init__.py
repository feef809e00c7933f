"""Files of flows, matrices and traces. Start at `read`."""
