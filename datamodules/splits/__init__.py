"""Splits of a series into a source domain and target domains, one file a split."""
