"""The simplex method, for p = 1 and p = ∞."""
