"""The compilation cache: what it saves, what it loads, and what it does when a folder fails."""

import errno
import os
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest

from skcara._numba import cache, jit
from skcara._numba.fingerprint import fingerprint


def test_only_an_edit_that_reaches_a_function_compiles_it_again(toy):
    assert toy.start() == (1111, True)
    for module, old, new, answer in [
        ("constants", "ONES = 1", "ONES = 2", 1112),
        ("constants", "TENS = 10", "TENS = 20", 1122),
        ("dispatches", "by=100", "by=200", 1222),
        ("bodies", "1000", "2000", 2222),
        ("dispatches", "first: int\n    second: int", "second: int\n    first: int", 4222),
    ]:
        toy.edit(module, old, new)
        assert toy.start() == (answer, True)
    toy.edit("plots", "old", "new")
    toy.edit("main", "return 7", "return 8")
    toy.edit("dispatches", "@routine", "# A remark.\n@routine")
    assert toy.start() == (4222, False)


def test_a_fingerprint_covers_closures_tables_and_options_but_no_address():
    class Marker:
        def __init__(self, name):
            self.name = name

    def digest(value, decorate=jit.routine):
        return fingerprint(decorate(lambda: value))

    markers = Marker("a"), Marker("a"), Marker("b")
    assert digest(markers[0]) == digest(markers[1])
    values = 1, 2, np.zeros(2), np.ones(2), *markers[1:]
    assert len({digest(1, jit.inline), *map(digest, values)}) == 1 + len(values)


def test_a_file_serves_only_its_own_types_processor_and_numba(toy, monkeypatch):
    toy.start()
    assert toy.main.run(toy.main.dispatches.Pair(0.5, 2.0)) == 611
    for change in [
        (type(toy.main.run.targetctx.codegen()), "magic_tuple", lambda _: ("another", "cpu", "")),
        (numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK),
        (numba, "__version__", "99.0"),
        (cache, "_COMPILER_VERSION", 99),
        (cache, "_PYTHON", f"{cache._PYTHON}t"),
    ]:
        assert toy.start() == (1111, False)
        monkeypatch.setattr(*change)
        assert toy.start() == (1111, True)


def test_a_compiled_function_releases_the_gil(toy):
    toy.start()
    assert toy.main.run.targetoptions["nogil"]


def test_an_upgraded_zip_archive_does_not_run_old_code(toy, monkeypatch):
    def pack():
        return shutil.make_archive(str(toy.root / "packed"), "zip", toy.folder.parent)

    monkeypatch.syspath_prepend(pack())
    assert [toy.start(), toy.start()] == [(1111, True), (1111, False)]
    assert "packed.zip" in toy.main.__file__
    toy.edit("bodies", "1000", "2000")
    pack()
    assert toy.start() == (2111, True)


def test_files_of_other_versions_are_removed(toy):
    toy.start()
    toy.main.other()
    other, run = toy.files()
    released = run.with_name(f"gram._solve_rows_0123456789ab-148.{cache._PYTHON}.nbi")
    another_python = run.with_name(f"main.run-0-0.{cache._PYTHON}t.nbc")
    released.touch()
    another_python.touch()
    toy.edit("bodies", "1000", "2000")
    toy.start()
    assert [path.exists() for path in (other, another_python, run, released)] == [1, 1, 0, 0]


def test_a_damaged_file_is_replaced(toy):
    toy.start()
    (path,) = toy.files()
    whole = path.read_bytes()
    for damaged in (b"", whole[:-9], whole.replace(b"\xe8\x03\0\0", b"\xe9\x03\0\0")):  # 1000.
        path.write_bytes(damaged)
        assert toy.start() == (1111, damaged != whole)
    assert toy.start() == (1111, False)


def test_a_write_that_fails_halfway_costs_only_the_saving(toy):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))  # To a writer, a full disk.
    try:
        outcome = toy.start()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert outcome == (1111, True)
    assert cache.CACHES["toy.main.run"].failure.errno == errno.EFBIG
    assert not toy.files()


def test_the_chosen_folder_is_filled_and_then_serves_when_read_only(toy, monkeypatch):
    toy.start()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(chosen := toy.root / "image"))
    assert toy.start() == (1111, True)
    shutil.rmtree(toy.folder / "__pycache__")
    assert [chosen in path.parents for path in toy.files()] == [True]

    def refuse_writes(path, flags, *args, real=os.open, **kwargs):  # Modes do not stop root.
        if flags & (os.O_WRONLY | os.O_RDWR) and chosen in Path(path).parents:
            raise OSError(errno.EROFS, "Read-only file system")
        return real(path, flags, *args, **kwargs)

    monkeypatch.setattr(os, "open", refuse_writes)
    assert toy.start() == (1111, False)
    toy.main.other()  # What the image lacks goes to the next folder.
    assert [chosen in path.parents for path in toy.files()] == [True, False]


def test_with_nowhere_to_write_each_start_compiles(toy):
    # A file in the place of a folder stops even root.
    (toy.folder / "__pycache__").touch()
    (toy.root / "home").touch()
    assert [toy.start(), toy.start()] == [(1111, True)] * 2


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    def deny(*_, **__):
        attempts.append(None)
        assert len(attempts) == 1
        raise PermissionError

    attempts = []
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", deny)
        patch.setattr(os, "name", "nt")  # There `tempfile` takes a denial for a name in use.
        writable = cache._is_writable(tmp_path)
    assert not writable
    assert cache._is_writable(tmp_path)
    assert not list(tmp_path.iterdir())
