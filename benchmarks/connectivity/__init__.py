"""Benchmarks of the connectivity measures."""
