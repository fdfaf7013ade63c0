"""Getting a function's machine code: from disk, from another process, or else from the compiler.

The cache only saves time, so no trouble with it stops a solve. It uses the folders that Numba
would. Unlike Numba's own, it reads a folder that it cannot write, checks a file before it runs it,
keeps no index for processes to race on, and lets one process compile for all.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import sys
import sysconfig
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from skcara._numba.fingerprint import fingerprint
from skcara._runtime.tasks import call_on_thread, try_to_start

_ABI = getattr(sys, "abiflags", "t" if sysconfig.get_config_var("Py_GIL_DISABLED") else "")
_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}{_ABI}"
# Raise this when a change in how we compile means that files saved earlier must not be loaded.
_COMPILER_VERSION = 2
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# In seconds: how often a lease is renewed, and the age at which it has expired. That allows for a
# busy machine, and for file systems that keep times to 2 s.
_RENEWAL, _EXPIRY = 0.25, 3.0
# In seconds: how often a waiting process looks at a lease, and the longest that it waits.
_POLL, _LONGEST_WAIT = 0.02, 120.0

# The cache of every compiled function, by its full name.
CACHES: dict[str, "FunctionCache"] = {}
_announced = False

if hasattr(os, "register_at_fork"):
    # A fork waits for a compile to end, or the child would inherit Numba locked and half changed.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class _Abandoned(BaseException):
    """Ends a compile that nobody waits for. Numba would take an `Exception` for a typing error."""


class _StopBetweenPasses(event.Listener):
    """Stop before Numba's next pass. It survives an error there, as passes may fail."""

    def __init__(self, abandoned: threading.Event) -> None:
        self._abandoned = abandoned

    def on_start(self, _: Any) -> None:
        if self._abandoned.is_set():
            raise _Abandoned

    def on_end(self, _: Any) -> None:
        pass


class FunctionCache(NullCache):
    """A file for each signature of one compiled function.

    The function calls `compile` for a new signature, within which Numba calls `load_overload` and,
    if that finds nothing, `save_overload`. `failure` is the last error that kept one from being
    saved.
    """

    def __init__(self, function: Any) -> None:
        self.function, self._numba_compile = function, function.compile
        self.failure: Exception | None = None
        self.source = Path(function.py_func.__code__.co_filename).absolute()
        CACHES[f"{function.__module__}.{function.__name__}"] = self

    def compile(self, signature: Any) -> Any:
        """Load or compile on another thread, where no KeyboardInterrupt is raised.

        Inside Numba, one is dropped if it meets a callback from LLVM, and elsewhere may leave
        Numba's registries half filled for good.
        """
        # Another thread would deadlock if this one is compiling a caller or importing the module.
        if global_compiler_lock.is_locked() or _is_being_imported(self.function.__module__):
            return self._compile(signature, threading.Event())
        return call_on_thread(self._compile, signature)

    def _compile(self, signature: Any, abandoned: threading.Event) -> Any:
        with (
            global_compiler_lock,  # It also guards the two attributes that are set here.
            event.install_listener("numba:run_pass", _StopBetweenPasses(abandoned)),
            contextlib.ExitStack() as self._until_saved,
        ):
            self._abandoned = abandoned
            return self._numba_compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function, or None to have it compiled."""
        with contextlib.suppress(Exception):
            name = self._name(signature, context.codegen())
            if compiled := self._load(name, context):
                return compiled
            _announce(folder := self._writable_folder())
            if folder:
                self._until_saved.enter_context(_lease(folder / f"{name}.lock", self._abandoned))
                return self._load(name, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if compiled.library.has_dynamic_globals:
                raise ValueError("The code holds addresses that are valid only in this process.")
            if not (folder := self._writable_folder()):
                raise OSError("No cache folder is writable.")
            self._remove_other_versions(folder)
            path = folder / self._name(signature, compiled.codegen)
            _write(path, compiled._reduce())
            _log(f"data saved to {path}")
        except Exception as error:
            self.failure = error
            _log(f"{self.function.__name__} not saved: {error}")

    def is_saved(self) -> bool:
        """Whether each signature so far has a file: in NUMBA_CACHE_DIR, if that is set."""
        folders = list(_folders(self.source.parent))[: 1 if numba.config.CACHE_DIR else None]
        codegen = self.function.targetctx.codegen()
        names = (self._name(signature, codegen) for signature in self.function.overloads)
        return all(any(os.path.exists(folder / name) for folder in folders) for name in names)

    def _load(self, name: str, context: Any) -> Any:
        # Loading needs only Numba's runtime. Filling its registries would take 0.2 s.
        rtsys.initialize(context)
        for folder in _folders(self.source.parent):
            with contextlib.suppress(OSError):
                compiled = CompileResult._rebuild(context, *_read(folder / name))
                _log(f"data loaded from {folder / name}")
                return compiled
            if _is_writable(folder):  # This is the folder to fill, whatever later ones hold.
                break
        return None

    def _writable_folder(self) -> Path | None:
        return next(filter(_is_writable, _folders(self.source.parent)), None)

    @functools.cached_property
    def _stem(self) -> str:
        """Return how the names of this version's files begin."""
        version = fingerprint(self.function, numba.__version__, _COMPILER_VERSION)
        return f"{self.source.stem}.{self.function.__name__}-{version}"

    def _name(self, signature: Any, codegen: Any) -> str:
        variant = fingerprint(signature, codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        return f"{self._stem}-{variant}.{_PYTHON}.nbc"

    def _remove_other_versions(self, folder: Path) -> None:
        """Remove this Python's files that no function from the same source folder would read."""
        neighbours = (each for each in CACHES.values() if each.source.parent == self.source.parent)
        current = tuple(each._stem for each in neighbours)
        for path in folder.glob(f"*.{_PYTHON}.*nb[ic]*"):
            if not path.name.startswith(current):
                with contextlib.suppress(OSError):
                    path.unlink()


def require_saved() -> None:
    """Raise if a new process would have to compile something that this one has run."""
    for name, cache in CACHES.items():
        if not cache.is_saved():
            place = numba.config.CACHE_DIR or "any cache folder"
            raise OSError(
                f"The compiled function {name} could not be saved in {place}. Set NUMBA_CACHE_DIR "
                "to a writable folder with room, before Python starts."
            ) from cache.failure


def _is_being_imported(module: str) -> bool:
    specs = (getattr(sys.modules.get(at), "__spec__", None) for at in (module, "skcara"))
    return any(getattr(spec, "_initializing", False) for spec in specs)


def _announce(folder: Path | None) -> None:
    """Say once why the call is slow. Python prints a warning even if logging is not set up."""
    global _announced
    if not _announced:
        _announced = True
        logging.getLogger("skcara").warning(
            "skcara is compiling its solvers, which takes some seconds. %s",
            "Each is cached, so it is compiled only once."
            if folder
            else "To have them cached for later runs, set NUMBA_CACHE_DIR to a writable folder.",
        )


@contextlib.contextmanager
def _lease(path: Path, abandoned: threading.Event) -> Iterator[None]:
    """Wait until no other process holds the lease at `path`, and then hold it.

    A lease is a file whose holder keeps updating its time. Unlike a lock, it expires if the holder
    is stopped, is not inherited by a child, and works on any file system. If two processes come to
    hold it, both compile, which costs only time.
    """
    deadline = time.monotonic() + _LONGEST_WAIT
    while time.monotonic() < deadline:
        with contextlib.suppress(FileExistsError):
            path.touch(exist_ok=False)
            break
        with contextlib.suppress(FileNotFoundError):
            if abs(time.time() - path.stat().st_mtime) > _EXPIRY:
                path.unlink()
        if abandoned.wait(_POLL):
            raise _Abandoned
    released = threading.Event()

    def renew() -> None:
        while not released.wait(_RENEWAL):
            with contextlib.suppress(OSError):
                os.utime(path, (time.time(),) * 2)

    try_to_start(threading.Thread(target=renew, name="skcara"))
    try:
        yield
    finally:
        released.set()
        with contextlib.suppress(OSError):
            path.unlink()


def _folders(source: Path) -> Iterator[Path]:
    """Yield the places for functions from the folder `source`, best first."""
    own = f"{source.name}_{hashlib.sha1(os.fsencode(source), usedforsecurity=False).hexdigest()}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, own)
    if source.is_dir():
        yield source / "__pycache__"
    yield Path(user_cache_dir("numba", appauthor=False), own)


def _is_writable(folder: Path) -> bool:
    """Try once. On Windows, `tempfile` retries almost without end where writing is denied."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        os.close(os.open(probe := folder / uuid.uuid4().hex, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
        probe.unlink()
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
