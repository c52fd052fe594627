"""Benchmarks of the two estimators of phase coupling."""
