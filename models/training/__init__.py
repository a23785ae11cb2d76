"""Parts of training that a model brings along: its step, curricula and changed batches."""
