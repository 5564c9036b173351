"""Training and test samples."""
