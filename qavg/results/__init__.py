"""Internal: the protocol of a method, and all that a fitted one offers through it."""
