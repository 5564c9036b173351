"""Internal: one module a method. Each says which candidates and which weights."""
