"""Compressed recordings. docs/compression.md specifies the format, which must stay readable for ever."""
