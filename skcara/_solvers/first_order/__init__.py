"""The rules that keep no factor."""
