"""Step 4: read a table by its schema."""
