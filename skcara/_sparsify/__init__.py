"""Fewer atoms for the same promise."""
