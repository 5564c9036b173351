"""The functions that a formula can call, with R's names, arguments and results.

The names of their parameters are the keywords that a formula may use. A `ValueError` from one is
shown after "... cannot be computed:", so "it" in a message is the call.

- `base` matches a call's arguments to parameters, and defines a `Transform`.
- `operators` has the logical operators, and lists the functions that learn nothing from the data.
  Most of those are in `arithmetic`, `comparisons` and `vectors`.
- `bases`, `splines` and `factors` have the transforms, which learn from the training data.
- `indicators` has fixest's i(), for event studies.
"""
