"""Generative models on arrays: parameters, predictions and Jacobians."""
