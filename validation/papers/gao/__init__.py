"""The study of Gao et al. `run` is its entry point."""
