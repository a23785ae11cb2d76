"""The command line: flags, configs and presets, and the commands that only read."""
