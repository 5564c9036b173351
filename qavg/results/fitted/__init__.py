"""The results that keep their training rows. A method's own result subclasses one of these.

- `base`: `Result` and `LinearResult`. Start here.
- `averages`: the results that are weighted averages, of regressions or of whole methods.
- `selection`: the results of the methods that select predictors.
- `series`: the results of the models of one time series, with `forecast`.
- `bootstrap`: `Bootstrap`, which refits a whole method to resampled rows.
"""
