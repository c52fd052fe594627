"""The estimators: each joins features, a model and the engine."""
