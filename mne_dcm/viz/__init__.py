"""Figures and report sections, drawn from plain result data."""
