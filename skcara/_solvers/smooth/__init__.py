"""Newton's method, for 1 < p < ∞."""
