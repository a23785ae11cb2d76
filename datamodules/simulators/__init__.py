"""Simulators behind the simulated datasets."""
