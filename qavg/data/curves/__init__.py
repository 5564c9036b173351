"""Internal: curves as users hold them, and the curve that belongs to each row."""
