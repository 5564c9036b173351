"""Internal: exact solvers, arrays in and arrays out. The only compiled code is here.

The simplex method is Barrodale and Roberts', in the words of Koenker (2005), Quantile Regression,
sections 2.2 and 6.2. Read it from the inside out:

- `tableau`: a basis, its tableau, its residuals and its dual solution.
- `pivot`: reduced costs, the leaving row, the ratio test, the entering row.
- `optimise`: pivots until a fresh tableau confirms the optimum.
- `leave_out`: the refit without each row.
- `kernels` and `simplex`: the compiled entry point, and its callers in Python.

`compile` has the decorators of the kernels, `vectors` their shared loops, and `cache` keeps them on
disk. `least_squares` serves the threshold models and the screening, and `hinges` the bent
regressions.

`fit` chooses a route for large data, with `interior` for a start. `lasso` and `mixture` pose their
problems as regressions with extra rows. `sparse` is a second solver, for many dummies.
"""
