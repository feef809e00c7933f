"""What runs in an instance: nothing (`base`), the user's `command`, or `nginx` and its `proxy`."""
