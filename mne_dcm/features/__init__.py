"""From signals to the features that the models explain."""
