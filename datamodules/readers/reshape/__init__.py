"""Step 4: turn a table of any layout, or an array, into rows of readings."""
