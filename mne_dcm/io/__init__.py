"""Saved fits and the files of other programs."""
