"""The study of Lee and Shin. `run` is its entry point."""
