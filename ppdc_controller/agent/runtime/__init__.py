"""What runs an instance: its `sandbox`, the `process` in it, and its data `plane`."""
