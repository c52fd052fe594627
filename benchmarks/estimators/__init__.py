"""Benchmarks of each method."""
