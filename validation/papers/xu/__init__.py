"""The study of Xu, Zhang and Chiou. `run` is its entry point."""
