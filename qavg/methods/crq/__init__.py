"""Censored quantile regression. There are two estimators, so each has a module of its own.

- `powell`: Powell (1986), for limits that are known in every row.
- `peng_huang`: Peng and Huang (2008), for right censoring at random.
- `base`: `CensoredRegression`, what the two share, above all their bootstrap.
- `api`: the public function `crq`, which chooses between them.
- `result`: `CRQResult`.
"""
