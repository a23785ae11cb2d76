"""From files and simulators to source and target batches."""
