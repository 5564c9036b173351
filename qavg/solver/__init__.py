"""Internal: exact solvers, arrays in and arrays out. The only compiled code is here.

A quantile regression minimises ``sum_i w_i rho_tau(y_i - x_i' b)``, which is a linear programme.
The terms are those of Koenker (2005), Quantile Regression, sections 2.2 and 6.2; the manual's page
"How the solver works" is an overview. Start at `fit`, and then read `simplex`.

Where several b minimise it, the *rule for ties* takes the one with the least weighted sum of fitted
values, and then the lexicographically smallest slopes.

- `fit`: one regression on dense columns. It chooses among the routes of `simplex` and `large`.
- `simplex`: the simplex method of Barrodale and Roberts, with batches and leave-one-out refits.
- `large`: the preprocessing and the interior point method of Portnoy and Koenker (1997).
- `sparse`: a second exact solver, for fixed effects and other sparse columns.
- `programmes`: the lasso, averaging weights, smooth terms and the whole quantile process.
- `least_squares`: least squares kernels for threshold models and for screening.
- `hinges`: kernels that evaluate hinge functions and select among them.
- `jit`: how kernels are compiled with numba, and the loops and arrays that they share.
"""
