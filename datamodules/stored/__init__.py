"""What checkpoints and configs hold: objects as plain values, and safe ways back from them."""
