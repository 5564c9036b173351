"""Internal: R's formula language: its syntax, terms, functions, bases and contrasts."""
