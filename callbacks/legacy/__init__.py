"""What format-1 checkpoints need and new runs do not. Nothing here may change its results."""
