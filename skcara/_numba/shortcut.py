"""A compiler pipeline that halves the time of a first call, and changes no result."""

import functools
from collections.abc import Callable
from typing import Any

from numba.core.compiler import Compiler
from numba.core.errors import TypingError


class FinishedByCaller(Compiler):
    """Leave a routine's optimisation and machine code to the kernel that it ends up in.

    Numba would do both for the routine alone, and again inside each caller on the way up. This
    reaches into Numba's private state, so on any failure the routine is compiled in the plain way.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._plain = functools.partial(Compiler, *args, **kwargs)

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        try:
            library = self.state.library = self.state.targetctx.codegen().create_library("routine")
            library._optimize_final_module = functools.partial(_emit_nothing, library)
            return super().compile_extra(function)
        except TypingError:  # Comes before the hook runs, and is part of how Numba infers types.
            raise
        except Exception:
            return self._plain().compile_extra(function)


def _emit_nothing(library: Any) -> None:
    """Have Numba make the copy that callers link, and then mark the original as not needed.

    Its unoptimised code must not be emitted, or kernels would call that in place of their own.
    """
    library._finalized = True
    copy = library._get_module_for_linking()
    if copy is library._final_module or copy is not library._get_module_for_linking():
        raise RuntimeError("This Numba keeps no separate copy for callers to link.")
    for function in library._final_module.functions:
        if not function.is_declaration:
            function.linkage = "available_externally"
