"""The paper's algorithms by number, and its baselines. Start at `algo3_dp`, which others call."""
