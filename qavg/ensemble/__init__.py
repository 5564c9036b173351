"""Internal: the steps that averaging methods share, from candidates to their weights.

- `candidates`: which sets of terms are candidate models.
- `folds`: cross-validation folds, from the option `cv`.
- `shuffle`: random folds that keep related rows together.
- `rolling_origin`: folds in time order, for forecasts.
- `fits`: fits the candidates, with their left-out predictions.
- `criteria`: the literature's criteria (jackknife, Mallows, AIC, BIC), as weights.
- `weights`: qavg's own shrunken weights, for stacks and for model sizes.
- `learners`: methods that users pass as functions, to a stack or an evaluation.
"""
