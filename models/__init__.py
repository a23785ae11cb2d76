"""Forecasters: a network with its loss, one file a model."""
