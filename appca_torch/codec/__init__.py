"""Compressed recordings. docs/compressed-format.md specifies the format, which must stay readable for ever."""
