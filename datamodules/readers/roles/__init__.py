"""Step 3: give each column a role, and say how sure that is. `assign.py` is the way in."""
