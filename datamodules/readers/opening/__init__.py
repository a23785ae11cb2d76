"""Step 1: find the files, tell their kinds, and unpack and decode them."""
