"""From a series to batches."""
