"""Internal: out-of-sample predictions of any method, their scores and their tests."""
