"""Statistics and pictures of what a model does. Nothing here changes a forecast."""
