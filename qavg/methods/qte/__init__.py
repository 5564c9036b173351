"""Quantile treatment effects, by propensity score weighting (Firpo 2007).

- `api`: the function `qte`.
- `design`: from its formula and controls to a design, and the treatment's column in it.
- `propensity`: the logit.
- `algorithm`: the weights, and the two weighted quantiles.
- `compliers`: an instrument's strength, and the intervals if it is weak.
- `diagnostics`: overlap, balance and the share of compliers.
- `result`: `QTEResult`.
"""
