"""Step 2: find the table in a file, and its header."""
