"""Scores, baselines, diagnostics and pictures of a test."""
