"""Internal: a folder a method. Each opens with its algorithm, in `algorithm.py`."""
