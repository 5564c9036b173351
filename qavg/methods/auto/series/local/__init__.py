"""What each series gets from its own rows. Start at `model`.

- `model`: the parameters of a series.
- `scales`: the units that it is put in, and its logarithms.
- `support`: its bounds, its lattice, and the meaning of its zeros.
- `effects`: the effects of its predictors.
- `outliers`: its gross outliers and shifts of level.
- `seasons`: the lengths of the seasons. `profiles` estimates their effects, with `cycles`.
- `trend`: its moving average and its long-run slope.
- `demand`: its constants, if it is intermittent demand.
- `errors`: how the size of its errors varies.
- `borrowed`: what it takes from the other series if it is short.
- `smoothers`: the exponential smoothers that follow its level and trend.
"""
