"""What the simplex kernels are written in: plain arrays, and arithmetic on eight numbers at a time.

Their loops are short, a few dozen rows or a dozen columns. Left to itself, the compiler would
guard each with tests for overlap and for a tail, which cost more than the loop, and take most of
the time to compile. So here every array is padded, and a loop says what it does to a block:

    for rows in blocks(len(resid)):
        resid[rows] -= step * direction[rows]

That is valid numpy, and under NUMBA_DISABLE_JIT it runs as such. Compiled, it is a few vector
instructions of whatever processor it is on. A block that was read is then a copy and not a view, so
a kernel must not depend on either.

`spans` has the arrays, `lanes` the arithmetic and `counting` what loops run over; `extend` hands
those to numba. `room` has the memory, and `loops` what kernels share.
"""
