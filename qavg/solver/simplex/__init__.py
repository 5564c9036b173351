"""The simplex method for dense columns."""
