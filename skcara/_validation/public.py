"""Classes that are defined in private files, and pickled under their public names."""

from typing import Any


class _PublicModule(str):
    """The name of a public module which, as a key of `sys.modules`, finds a private one.

    A class has one `__module__`. Pickle writes it down, so it must read as the public name, or
    stored models would stop opening when a file moves. `inspect` looks it up to find the source,
    so it must lead to the file that defines the class.
    """

    private: str

    def __hash__(self) -> int:
        return hash(self.private)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.private)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def publish(namespace: dict[str, Any]) -> None:
    """Give the classes in a package's `__all__` that package as their module.

    A warning is never stored, and pytest-xdist can send its module only if that is a plain string.
    """
    for name in namespace["__all__"]:
        if isinstance(public := namespace[name], type) and not issubclass(public, Warning):
            module = _PublicModule(namespace["__name__"])
            module.private = public.__module__
            line = vars(public).get("__firstlineno__")
            public.__module__ = module
            if line is not None:  # Python 3.13 forgets the line when the module is set.
                public.__firstlineno__ = line  # type: ignore[attr-defined]
