"""Internal: from a stated model to its `Design`, and the `Recipe` for new data."""
