"""The manual's table of memory holds, and a cap on the process is heeded."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context

from skcara import InputWarning, SimplexRegression, SparseConvexRegressor, SparseProjector, project
from skcara._hulls import Dictionary
from skcara._runtime import memory
from skcara._validation import arrays
from tests.hulls.test_storage import peak_bytes
from tests.runtime.test_processes import finish, start
from tests.runtime.test_workers import assert_identical

MIB = 2**20


def scattered(rng, n_rows, n_columns, per_row):
    """Return canonical CSR with one entry from each of `per_row` bands of columns."""
    band = n_columns // per_row
    columns = band * np.arange(per_row) + rng.integers(band, size=(n_rows, per_row))
    parts = rng.random(columns.size), columns.ravel(), per_row * np.arange(n_rows + 1)
    return sparse.csr_matrix(parts, (n_rows, n_columns))


def warm_peak(function):
    function()
    return peak_bytes(function)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_under_a_real_cap_the_gram_matrix_is_left_out_and_what_cannot_fit_is_refused():
    code = """
import re, resource, numpy as np, skcara
V = np.random.default_rng(0).normal(size=(4096, 256))
X, many = (V[:4] + V[4:8]) / 2, np.broadcast_to(V[0], (40_000, 256))
skcara.project(X, np.vstack([V, V]), eps=0)  # Loads the solver and BLAS's buffers.
for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
    used = 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 100 * 2**20, before[1]))  # The Gram matrix takes 128 MiB.
    assert np.allclose(skcara.project(X, V, eps=0).weights.data, 0.5)
    try:
        skcara.project(X, many)
    except MemoryError as error:
        print(error)
    resource.setrlimit(kind, before)
"""
    assert finish(start(code)).count("40,000 atoms would take 117 MiB, and this process has") == 2


@pytest.mark.parametrize(
    ("membership", "root", "kind", "folder"),
    [
        ("0::/", "/", "cgroup2", ""),
        ("0::/jobs/7/step", "/", "cgroup2", "jobs/7"),
        ("5:cpu:/other\n4:memory:/docker/abc", "/docker/abc", "cgroup", ""),
        ("4:blkio,memory:/jobs/7\n0::/", "/", "cgroup", "jobs/7"),
    ],
    ids=["container", "parent group", "v1 container", "v1 batch job"],
)
def test_a_control_groups_cap_is_found(membership, root, kind, folder, tmp_path, monkeypatch):
    """A test cannot count on the right to make a group, so these are the files that one shows."""
    group = tmp_path / "groups" / folder
    (group / "step").mkdir(parents=True)
    (group / "step" / "memory.max").write_text("max\n")
    (group / "memory.stat").write_text(f"file 9\nanon {40 * MIB}\nrss 9\ntotal_rss {40 * MIB}\n")
    (group / ("memory.max" if kind == "cgroup2" else "memory.limit_in_bytes")).write_text(
        f"{100 * MIB}\n"
    )
    (tmp_path / "cgroup").write_text(membership)
    mount = f"36 32 0:33 {root} {tmp_path / 'groups'} rw shared:9 - {kind} {kind} rw,memory\n"
    (tmp_path / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 /dev/root rw\n{mount}")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_capped_groups", memory._capped_groups.__wrapped__)
    assert memory.free_memory() == 60 * MIB


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_what_is_left_is_less_than_the_machine_has():
    total = re.search(r"MemTotal:\s*(\d+) kB", Path("/proc/meminfo").read_text())[1]
    assert 0 < memory.free_memory() < 1024 * int(total)


@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f4", "C"), ("f8", "F"), ("u1", "F")])
def test_dense_atoms_take_12_bytes_an_entry(dtype, order, rng):
    V = np.array(rng.integers(200, size=(20_000, 100)), dtype, order=order)
    assert warm_peak(lambda: project(V[:2], V)) < 12.5 * V.size


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_sparse_atoms_take_16_bytes_a_non_zero(dtype, rng):
    V = scattered(rng, 5000, 2000, 250).astype(dtype)
    assert warm_peak(lambda: project(V[:2], V, p=3)) < 17.5 * V.nnz


def test_a_sparse_gram_matrix_takes_little_more_than_itself(rng):
    dictionary = Dictionary(scattered(rng, 1500, 60, 20))
    assert peak_bytes(lambda: dictionary.gram) < 1.1 * 8 * 1500**2
    rows = dictionary.rows.toarray()
    assert_allclose(dictionary.gram, rows @ rows.T, atol=1e-14)


def by_column(kind, X):
    if kind == "csc":
        return sparse.csc_array(X)
    frame = pd.DataFrame(X).astype({0: "int32", 1: "float32"}).rename(columns=str)
    if kind == "pandas":
        return frame
    columns = {name: column.to_numpy() for name, column in frame.items()}
    library = pytest.importorskip(kind)
    return library.DataFrame(columns) if kind == "polars" else library.table(columns)


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("kind", ["csc", "pandas", "polars", "pyarrow"])
def test_targets_stored_by_column_are_never_copied_whole(kind, rng, monkeypatch):
    monkeypatch.setattr(arrays, "_SLAB_ENTRIES", 2**16)
    X = rng.integers(1, 9, (8000, 200)).astype(float)
    coder, targets = SparseProjector(max_atoms=1).fit(X[:4]), by_column(kind, X)
    with config_context(working_memory=1):
        assert_identical(coder.transform(targets), coder.transform(X))
        assert coder.score(targets) == pytest.approx(coder.score(X))
        assert peak_bytes(lambda: coder.transform(targets)) < X.nbytes / 3
        assert peak_bytes(lambda: project(targets, X[:4], max_atoms=1)) < X.nbytes / 3
    X[[17, 7000], 5] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*2 of 8,000 rows \(17, 7000\)"):
        coder.transform(by_column(kind, X))
    assert project(by_column(kind, X), X[:4], nan_policy="omit").error[7000] > 0


@pytest.mark.filterwarnings("ignore:X has NaN in 2 of 60")
@pytest.mark.parametrize("kind", ["csc", "pandas"])
def test_every_method_reads_slabs_as_it_reads_an_array(kind, rng, monkeypatch):
    def answers(X, incomplete):
        yield SparseProjector(leave_one_out=True).fit_transform(X).toarray()
        yield SparseProjector(atoms=V).fit_transform(X).toarray()
        yield (
            SparseProjector(leave_one_out=True, nan_policy="omit")
            .fit_transform(incomplete)
            .toarray()
        )
        yield SparseConvexRegressor(n_neighbors=3).fit(X, y).predict(X)
        yield project(X, V, fit_scale=True).scale
        yield SimplexRegression().fit(X, Y).coef_
        with pytest.warns(InputWarning, match="far from the atoms"):
            yield project(X, V / 1000).error

    X, y, Y = rng.integers(1, 9, (60, 10)).astype(float), rng.random(60), 9 * rng.random((60, 5))
    V, incomplete = X[:6] + 0.5, X.copy()
    incomplete[[3, 50], 4] = np.nan
    expected = list(answers(X, incomplete))
    monkeypatch.setattr(arrays, "_SLAB_ENTRIES", 64)
    assert isinstance(arrays.check_targets(by_column(kind, X), None), arrays.Slabs)
    found = list(answers(by_column(kind, X), by_column(kind, incomplete)))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-7)
