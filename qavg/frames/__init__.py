"""Internal: users' tables, of whatever library, as typed columns on a time axis."""
