"""The study of Chen and Lee. `run` is its entry point."""
