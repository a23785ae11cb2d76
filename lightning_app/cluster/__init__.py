"""Ranks, SLURM jobs, signals and the machine's hardware."""
