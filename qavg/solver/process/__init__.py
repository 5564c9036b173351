"""The solution at every quantile, by parametric programming (Koenker and d'Orey 1987).

`walk` is the compiled step from one breakpoint to the next, and `whole` takes it from 0 to 1.
"""
