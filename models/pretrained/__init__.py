"""What a pretrained forecaster needs: its weights, a long context, and groups of nodes."""
