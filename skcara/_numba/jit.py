"""How kernels are compiled.

Kernels run without Numba's reference counting, which costs more than a small step does. So they
never allocate: the caller passes in every array, scratch space included.

The cache and the shortcut rest on Numba's private parts. Either may fail, and cost only time.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.core.compiler import Compiler
from numba.extending import overload

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums use the vector units. NaN and infinity keep their meaning.
_SHARED = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Set aside NUMBA_DISABLE_JIT, and the garbage collector, which would take a tenth of the time.

    Users set that variable to debug their own code. Kernels have no meaning as plain Python.
    """
    disabled, collecting = numba.config.DISABLE_JIT, gc.isenabled()
    numba.config.DISABLE_JIT = False
    gc.disable()
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled
        if collecting:
            gc.enable()


class _KernelCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with _compiling():
            return super().compile_extra(function)


_OUTER = {**_SHARED, "nogil": True, "pipeline_class": _KernelCompiler}
_INNER = {**_SHARED, "no_cpython_wrapper": True}
with contextlib.suppress(Exception):
    from skcara._numba.shortcut import FinishedByCaller

    _INNER["pipeline_class"] = FinishedByCaller


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    with _compiling():
        return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = _jit(function, **_OUTER)
    with contextlib.suppress(Exception):
        from skcara._numba.cache import KernelCache

        compiled._cache = KernelCache(compiled)
        compiled.compile = compiled._cache.compile
    return compiled


def routine(function: F) -> F:
    """Compile a function that only kernels call."""
    return _jit(function, **_INNER)


def inline(function: F) -> F:
    """Compile a function that is too small to be worth a call."""
    return _jit(function, forceinline=True, **_INNER)


def seam(declaration: Callable[..., Any]) -> Any:
    """Declare a routine with one body for each kind of named tuple in its first argument.

    The body is chosen when the caller is compiled, so a seam costs nothing at run time and a path
    compiles only the bodies that it uses. Add a body with `@name.register(Kind)`.
    """
    bodies: dict[type, Callable[..., Any]] = {}

    @overload(declaration, jit_options=_INNER, strict=False)
    @functools.wraps(declaration)
    def choose(first: Any, *_: Any) -> Any:
        return bodies[first.instance_class]

    vars(declaration).update(
        bodies=bodies, register=lambda kind: functools.partial(bodies.setdefault, kind)
    )
    return declaration
