"""One run: its settings, its folder, and how it starts, trains, refits and stops."""
