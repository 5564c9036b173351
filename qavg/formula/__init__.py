"""Internal: R's formula language, with the common spellings of patsy and formulaic.

A formula passes through these modules, in order:

- `syntax` parses its text into a tree of nodes.
- `instruments` splits off any ``d ~ z`` after the last bar.
- `effects` splits off the fixed effects after a bar.
- `terms` expands the right side into main effects and interactions.
- `scope` looks up the names that are not columns among the caller's variables.
- `evaluate` computes each variable, with the built-in `functions` or through `python_functions`.
- `state` holds what that learned from the training data, for new data and for saving.
- `coding` turns factors into columns, under the `contrasts` that the formula asks for.

`qavg.data.building` assembles the design matrix from these parts.
"""
