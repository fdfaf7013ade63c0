"""Compiled kernels on disk. A cache is only ever a saving, so no trouble with it stops a solve.

It uses the folders that Numba would, and differs from Numba's own cache in that it reads a folder
that it cannot write, checks a file before it runs it, and keeps no index for processes to race on.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from skcara._numba.fingerprint import fingerprint

_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}"
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# The cache of every kernel, by the kernel's full name.
CACHES: dict[str, "KernelCache"] = {}


class KernelCache(NullCache):
    """A file for each signature of one kernel. Numba calls the two `_overload` methods.

    `failure` is the last error that kept a compiled signature from being saved.
    """

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel
        self.failure: Exception | None = None
        self.source = Path(kernel.py_func.__code__.co_filename).absolute()
        CACHES[f"{kernel.__module__}.{kernel.__name__}"] = self

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None to have it compiled."""
        with contextlib.suppress(Exception):
            context.refresh()
            name = self._name(signature, context.codegen())
            for folder in _folders(self.source.parent):
                with contextlib.suppress(OSError):
                    compiled = CompileResult._rebuild(context, *_read(folder / name))
                    _log(f"data loaded from {folder / name}")
                    return compiled
                if _is_writable(folder):  # This is the folder to fill, whatever later ones hold.
                    break
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if compiled.library.has_dynamic_globals:
                raise ValueError("The kernel holds addresses that are this process's own.")
            folder = next(filter(_is_writable, _folders(self.source.parent)), None)
            if folder is None:
                raise OSError("No cache folder is writable.")
            self._remove_other_versions(folder)
            path = folder / self._name(signature, compiled.codegen)
            _write(path, compiled._reduce())
            _log(f"data saved to {path}")
        except Exception as error:
            self.failure = error
            _log(f"{self.kernel.__name__} not saved: {error}")

    def is_saved(self) -> bool:
        """Whether each signature so far has a file: in NUMBA_CACHE_DIR, if that is set."""
        folders = list(_folders(self.source.parent))[: 1 if numba.config.CACHE_DIR else None]
        names = (
            self._name(each, self.kernel.targetctx.codegen()) for each in self.kernel.overloads
        )
        return all(any(os.path.exists(folder / name) for folder in folders) for name in names)

    def _stem(self) -> str:
        """Return how the names of this version's files begin."""
        version = fingerprint(self.kernel, numba.__version__)
        return f"{self.source.stem}.{self.kernel.__name__}-{version}"

    def _name(self, signature: Any, codegen: Any) -> str:
        variant = fingerprint(signature, codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        return f"{self._stem()}-{variant}.{_PYTHON}.nbc"

    def _remove_other_versions(self, folder: Path) -> None:
        """Remove this Python's files that no kernel from the same source folder would read."""
        neighbours = (each for each in CACHES.values() if each.source.parent == self.source.parent)
        current = tuple(each._stem() for each in neighbours)
        for path in folder.glob(f"*.{_PYTHON}*.nb[ic]*"):
            if not path.name.startswith(current):
                with contextlib.suppress(OSError):
                    path.unlink()


def require_saved() -> None:
    """Raise if a new process would have to compile something that this one has run."""
    for name, cache in CACHES.items():
        if not cache.is_saved():
            place = numba.config.CACHE_DIR or "any cache folder"
            raise OSError(
                f"The kernel {name} could not be saved in {place}. Set NUMBA_CACHE_DIR to a "
                "writable folder with room, before Python starts."
            ) from cache.failure


def _folders(source: Path) -> Iterator[Path]:
    """Yield the places for kernels from the folder `source`, best first."""
    own = f"{source.name}_{hashlib.sha1(os.fsencode(source), usedforsecurity=False).hexdigest()}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, own)
    if source.is_dir():
        yield source / "__pycache__"
    yield Path(user_cache_dir("numba", appauthor=False), own)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _read(path: Path) -> Any:
    content = path.read_bytes()
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(payload).digest() != checksum:  # Damaged code would crash the process.
        raise OSError(f"{path} is damaged.")
    return pickle.loads(payload)


def _write(path: Path, value: Any) -> None:
    """Write the file whole or not at all, since other processes may be reading it."""
    payload, draft = dumps(value), path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        draft.write_bytes(hashlib.sha256(payload).digest() + payload)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _log(message: str) -> None:
    if numba.config.DEBUG_CACHE:
        print("[cache]", message)
