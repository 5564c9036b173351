"""What the simplex kernels are written in: lean arrays, and arithmetic on eight numbers at a time.

The kernels' loops are short, a few dozen rows or a dozen columns. Left to itself, the compiler
would guard each with tests for overlap and for a remainder, which cost more than the loop, and take
most of the time to compile. So here every array is padded to whole *blocks* of eight numbers, and a
loop says what it does to a block:

    for rows in blocks(len(resid)):
        resid[rows] -= step * direction[rows]

That is valid numpy, and under NUMBA_DISABLE_JIT it runs as such. Compiled, it is a few vector
instructions of whatever processor it is on. A block that was read is then a copy and not a view, so
a kernel must not depend on either.

- `arrays`: the lean array, which is only an address and a shape, and its indexing.
- `lanes`: arithmetic, comparisons and reductions on blocks.
- `ranges`: `below` and `blocks`, the iterators of the kernels' loops.
- `workspace`: the memory from which a kernel takes its arrays.
- `loops`: linear combinations, inner products and maxima of padded arrays.
- `lowering`: the helpers by which `arrays`, `lanes` and `ranges` register with numba.
"""
