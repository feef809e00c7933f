"""Readers for the files that users bring. Start at `topology`, `traffic` or `config`."""
