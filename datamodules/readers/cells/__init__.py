"""Read cells as numbers, dates and times. Every step uses these."""
