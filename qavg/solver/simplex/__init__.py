"""The simplex method of Barrodale and Roberts for dense columns (Koenker 2005, section 6.2).

The method is explained from the inside out, in this order:

- `tableau`: a basis, and the tableau, residuals, dual solution and coefficients at its vertex.
- `pivot`: reduced costs, the leaving row, the ratio test and the entering row.
- `optimise`: rounds of pivots, until a fresh tableau confirms the optimum.
- `leave_one_out`: the refit without each row, starting from the full sample's vertex.
- `kernels`: the compiled entry points, each for a batch of regressions.
- `solve`: the Python functions that call them, and that the rest of the package uses.

All but `solve` are compiled, and written with the padded arrays of `qavg.solver.jit.lean`.
"""
