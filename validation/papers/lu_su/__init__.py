"""The study of Lu and Su. `run` is its entry point."""
