"""Readers for the files that users bring. Start at `topology`, `flows` or `config`."""
