"""What each series gets from its own rows. Start at `model`.

- `model`: the parameters of a series, and what a short one borrows from the others.
- `support`: its bounds, its lattice, and the meaning of its zeros.
- `effects`: the effects of its predictors.
- `outliers`: its gross outliers and shifts of level.
- `seasons`: its seasonal profiles.
- `smoothers`: the exponential smoothers that follow its level and trend.
"""
