"""Quantile regression with instruments, for a formula such as ``y ~ x | d ~ z``.

- `equation`: the estimating equation, and the first stage that it is built on. Start here.
- `roots`: the search for its roots.
- `algorithm`: the estimator and its sandwich.
- `weak`: the strength of the instruments, and the test that holds when they are weak.
- `inference`: the choice between t intervals and that test's.
- `result`: `IVResult`.
"""
