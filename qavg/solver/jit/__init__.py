"""How the kernels are compiled with numba, and the loops that they share."""
