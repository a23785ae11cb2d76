"""What a user runs: the command, the Python API, run folders and reports."""
