"""The regression at every quantile (Koenker and d'Orey 1987). `qavg.solver.process` finds it."""
