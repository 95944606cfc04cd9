"""Compiled CPU kernels. Each works on packs of eight rows, one row to a SIMD lane."""
