"""Turn tables, arrays and shapes into links between the nodes of a series."""
