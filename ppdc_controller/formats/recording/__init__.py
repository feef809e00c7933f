"""A recording of a live run: `lines` has the format, and `read` and `append` the file."""
