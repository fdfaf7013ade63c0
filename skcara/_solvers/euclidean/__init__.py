"""Wolfe's method on the Gram matrix, for p = 2."""
