"""Step 3: decide how a table is read. Nothing else decides anything."""
