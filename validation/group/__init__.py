"""Simulated studies and reduced models."""
