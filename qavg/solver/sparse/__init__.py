"""The exact solver for sparse columns, such as fixed effects. Its work grows with the non-zeros.

It ends on the same vertex as the dense solver, by the same rule for ties (see `qavg.solver`).
Start with `grouped`, which defines the terms and symbols, and then read `fit`.

- `route`: chooses between the dense solver and this one.
- `fit`: one regression, by an interior point start and then pivots; and its leave-one-out refits.
- `simplex`: the vertices and the pivots of the simplex method.
- `basis`: a simplex basis, as one key row in each group and a small core of further rows.
- `grouped`: splits a sparse matrix into dummies that share no row, and the other columns.
- `rank`: finds dependent columns and independent rows by Gaussian elimination.
- `normal_equations`: weighted least squares, with those dummies eliminated.
- `cholesky`: the dense and sparse factorisations of those equations.
- `projection`: least squares residuals, coefficients and influences, for standard errors.
- `profiled_loss`: the check loss, minimised over an effect for each group.
"""
