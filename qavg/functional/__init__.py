"""Internal: curves, their smoothing, and their principal components."""
