"""The solve stage: Wolfe's method, and the Frank-Wolfe loop with its rules."""
