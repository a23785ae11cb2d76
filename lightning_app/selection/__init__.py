"""Choosing a model: cross-validation and the search for settings."""
