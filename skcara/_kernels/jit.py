"""How kernels are compiled and cached.

Kernels run without Numba's reference counting, which costs more than a small step does. So they
never allocate: the caller passes in every array, scratch space included.
"""

import functools
import gc
import hashlib
from collections.abc import Callable
from pathlib import Path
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


class _Uncollected(Compiler):
    """Pause the garbage collector, which would spend a tenth of the time on live objects."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if enabled:
                gc.enable()


class _FinishedByCaller(Compiler):
    """Leave a routine's optimisation and machine code to the kernel that it ends up in.

    Numba would do both for the routine alone, and again inside each caller on the way up, which
    doubles the time of a first call. A Numba without these hooks only compiles more slowly.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        library = self.state.library = self.state.targetctx.codegen().create_library("routine")
        hooks = "_optimize_final_module", "_get_module_for_linking", "_final_module"
        if all(hasattr(library, hook) for hook in hooks):
            library._optimize_final_module = functools.partial(_emit_nothing, library)


def _emit_nothing(library: Any) -> None:
    """Have Numba make the copy that callers link, and then mark the original as not needed.

    Its unoptimised code must not be emitted, or kernels would call that in place of their own.
    """
    library._finalized = True
    copy = library._get_module_for_linking()
    if copy is library._final_module or copy is not library._get_module_for_linking():
        type(library)._optimize_final_module(library)
        return
    for function in library._final_module.functions:
        if not function.is_declaration:
            function.linkage = "available_externally"


_OUTER = {**_SHARED, "nogil": True, "pipeline_class": _Uncollected}
_INNER = {**_SHARED, "no_cpython_wrapper": True, "pipeline_class": _FinishedByCaller}


def _source_digest() -> str:
    """Fingerprint all compiled source.

    Numba checks only a kernel's own file before it trusts its cache, and would keep running the
    old code of a routine that an upgrade changed in another file.
    """
    digest = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode())
    package = Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py")):
        if b"skcara._kernels.jit" in (source := path.read_bytes()):
            digest.update(source)
    return digest.hexdigest()[:12]


_DIGEST = _source_digest()


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    function.__qualname__ += f"_{_DIGEST}"  # Cache files take their name from this.
    try:
        return numba.njit(cache=True, **_OUTER)(function)
    except RuntimeError:  # No cache folder is writable.
        return numba.njit(**_OUTER)(function)


def routine(function: F) -> F:
    """Compile a function that only kernels call."""
    return numba.njit(**_INNER)(function)


def inline(function: F) -> F:
    """Compile a function that is too small to be worth a call."""
    return numba.njit(forceinline=True, **_INNER)(function)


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

    declaration.register = lambda kind: functools.partial(bodies.setdefault, kind)  # type: ignore[attr-defined]
    return declaration
