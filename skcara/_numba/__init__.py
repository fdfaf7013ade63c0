"""What every compiled function stands on: the compiler's settings, vectors and stored atoms."""

from skcara._numba.atoms import Atoms, seen_by, support_dots
from skcara._numba.jit import compiled, inline, routine
from skcara._numba.vectors import add_scaled, dot, fill, position, set_scaled, total, urange
