"""A transparent HTTP cache: its network (`plane`), `nginx` behind a `proxy`, and its `objects`."""
