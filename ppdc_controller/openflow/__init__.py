"""The only package that imports Ryu or os-ken."""
