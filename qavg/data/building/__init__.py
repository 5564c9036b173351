"""From a formula and its data, or from (y, X), to a `Design`.

- `build`: the entry point, which runs the other modules in the order below.
- `specification`: brings the ways of stating a model to one form.
- `smooths`: checks the ``qss()`` terms, and puts them last.
- `sample`: reads the weights, clusters and strata, and chooses the rows.
- `variables`: evaluates the formula's variables.
- `layout`: gives each term its columns and their names.
- `rounding`: restores linear dependences that float32 storage has blurred.
- `references`: keeps a stated reference level where R's rule would lose it.
- `instruments`: moves any instruments out of the model matrix.
"""
