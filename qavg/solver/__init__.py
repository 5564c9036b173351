"""Internal: exact solvers, arrays in and arrays out. The only compiled code is here."""
