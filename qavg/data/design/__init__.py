"""The `Design`, a regression problem in numbers, and its parts.

- `design`: the class itself, with the model matrix, the response and the weights.
- `recipe`: builds the same columns again from new data.
- `groups`: integer codes of clusters, strata and fixed effects.
- `effects`: the dummy columns of fixed effects.
- `instruments`: the instruments, and the columns that they instrument.
- `forgetting`: the exponentially declining weights of the option `half_life`.
- `survey`: replicate weights, and clusters within strata.
"""
