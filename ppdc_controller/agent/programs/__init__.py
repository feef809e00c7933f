"""What runs in an instance: nothing (`base`), the user's program (`command`) or `nginx`."""
