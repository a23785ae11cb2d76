"""Named datasets, one file a family."""
