"""The `Design` and its parts."""
