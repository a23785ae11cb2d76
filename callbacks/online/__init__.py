"""The online steps, as stages of a Trainer."""
