"""Kernels of the connectivity measures, on arrays."""
