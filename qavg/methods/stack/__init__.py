"""Stacking: a weighted average of any methods, with weights from their left-out predictions.

- `api` has the function `stack`, which turns each method into a member of the stack.
- `algorithm` fits the members, cross-validates them and chooses the weights.
- `members` has the protocols of a member, and the member that is a function.
- `regressors` has the member that is a regressor in scikit-learn's style.
- `saving` reduces fitted members to data that a file can hold.
- `result` has `StackResult`.
"""
