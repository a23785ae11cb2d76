"""Checkpoints, resuming and the clock of a training run."""
