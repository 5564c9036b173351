"""How the kernels are compiled with numba, and the loops that they share.

- `compile`: the decorators of all compiled functions. Start here.
- `hooks`: the uses of numba's private interfaces, which speed up compiling and cache the code.
- `loops`: small loops on numba's own arrays.
- `lean`: the padded arrays and explicit vector arithmetic of the simplex kernels.
"""
