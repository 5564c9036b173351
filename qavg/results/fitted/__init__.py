"""The results that keep their training rows."""
