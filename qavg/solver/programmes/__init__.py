"""Linear programmes that build on one regression."""
