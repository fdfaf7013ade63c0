"""What every compiled kernel stands on: the compiler's settings, vectors and stored atoms."""
