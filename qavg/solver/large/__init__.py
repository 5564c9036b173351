"""Exact fits on many rows or many columns, after Portnoy and Koenker (1997).

Each route finds an approximate fit, and then lets the simplex method solve a much smaller problem
with the same solution. `qavg.solver.fit` chooses the route.

- `preprocessing`: the exact fit from an approximate one, by merging rows far from it; warm starts.
- `wide`: an approximate fit for many columns, from a smoothed loss.
- `interior_point`: the Frisch-Newton method, which refines an approximate fit.
- `geometry`: what these need to know of X alone, such as leverages.
"""
