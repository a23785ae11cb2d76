"""The working cycle beyond one fit: refitting, fine-tuning, cross-validation and tuning."""
