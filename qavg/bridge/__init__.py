"""The internals of the bridge to R. Its public functions are in `qavg.r`.

- `session`: starts R through rpy2, converts Python's values, and calls a few R functions.
- `quantreg`: translates a design into an R formula and data, and fits it with quantreg.
"""
