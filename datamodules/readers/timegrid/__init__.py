"""Step 5: put rows of readings on a regular time grid."""
