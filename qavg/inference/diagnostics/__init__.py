"""What the data say about the assumptions of an estimate."""
