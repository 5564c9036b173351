"""Internal: exact solvers, arrays in and arrays out. The only compiled code is here.

The simplex method is Barrodale and Roberts', in the words of Koenker (2005), Quantile Regression,
sections 2.2 and 6.2. Read it from the inside out:

- `tableau`: a basis, its tableau, its residuals and its dual solution.
- `pivot`: reduced costs, the leaving row, the ratio test, the entering row.
- `optimise`: pivots until a fresh tableau confirms the optimum.
- `leave_out`: the refit without each row.
- `prefixes`: the losses on ever more rows, from one tableau.
- `problems`, `kernels` and `simplex`: the compiled entry points, and their callers in Python.

Those are written in `lean`. `compile` has the decorators of all kernels, and `cache` keeps them on
disk. `least_squares` serves the threshold models and the screening, and `hinges` the bent
regressions; `vectors` has their shared loops.

`fit` chooses a route for large data. Each finds a plane, from which `near` gets the exact fit with
the far rows `merged`: by a subsample, in `warm` from a similar fit, or in `wide` from `smoothed`
and `interior`. `geometry` has what they know of X. `lasso` and `mixture` pose their problems as
regressions with extra rows. `sparse` is a second solver, for many dummies.
"""
