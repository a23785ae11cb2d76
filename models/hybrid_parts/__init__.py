"""The inside of Hybrid: its feature groups, its priors and its network."""
