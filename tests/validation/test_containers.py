"""Any container of numbers gives the same answer, and any other gets a message that helps."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skcara import SparseConvexApproximator, SparseProjector, project, reduce_support
from skcara._runtime import memory
from tests.judges import SOLVERS, dense

ATOMS = np.array([[0.0, 0, 8], [8, 0, 0], [0, 8, 0], [8, 8, 8]])
WEIGHTS = np.array([[1, 0, 0, 0], [0.5, 0.25, 0.25, 0], [0.125, 0.25, 0.125, 0.5]])
TARGETS = WEIGHTS @ ATOMS  # Whole numbers, which every dtype holds.
NAMES = ["a", "b", "c"]


def in_pandas(rows, columns=NAMES):
    return pd.DataFrame(rows, columns=columns)


def in_polars(rows, columns=NAMES):
    return pl.DataFrame(rows, schema=columns, orient="row")


def read_only(rows):
    return np.frombuffer(rows.tobytes()).reshape(rows.shape)


def unaligned(rows):
    return np.frombuffer(b"\0" + rows.tobytes(), offset=1).reshape(rows.shape)


def with_repeated_entries(rows):
    """Return a CSR matrix that stores each entry as two halves, in no order."""
    indices = np.tile([2, 1, 0], 2 * len(rows))
    halves = np.tile(rows[:, ::-1] / 2, 2).ravel()
    return sparse.csr_matrix((halves, indices, 6 * np.arange(len(rows) + 1)), rows.shape)


CONTAINERS = {
    "lists": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "strided": lambda rows: np.repeat(rows, 2, axis=1)[:, ::2],
    "backwards": lambda rows: rows[::-1].copy()[::-1],
    "big-endian": lambda rows: rows.astype(">f8"),
    "big-endian integers": lambda rows: rows.astype(">i2"),
    "float16": lambda rows: rows.astype(np.float16),
    "objects": lambda rows: rows.astype(object),
    "read-only": read_only,
    "unaligned": unaligned,
    "nothing masked": lambda rows: np.ma.array(rows, mask=False),
    "pandas": in_pandas,
    "pandas nullable": lambda rows: in_pandas(rows).astype({"a": "Int64", "b": "Float32"}),
    "polars": in_polars,
    "polars uint8": lambda rows: in_polars(rows).cast(pl.UInt8),
    "csc": sparse.csc_array,
    "coo": sparse.coo_matrix,
    "untidy csr": with_repeated_entries,
}
every_container = pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
every_frame = pytest.mark.parametrize("frame", [in_pandas, in_polars])


def by_function(X, V, **options):
    return project(X, V, **{"eps": 0, **options}).weights


def by_estimator(X, V, **options):
    return SparseProjector(**{"eps": 0, **options}).fit(V).transform(X)


def by_fixed_atoms(X, V, **options):
    return SparseConvexApproximator(atoms=V, eps=0, **options).fit_transform(X)


every_door = pytest.mark.parametrize("solve", [by_function, by_estimator, by_fixed_atoms])


@every_container
@every_door
def test_every_container_gives_the_known_weights(container, solve):
    for p in (1, 2, 3, np.inf):
        weights = solve(container(TARGETS), container(ATOMS), p=p)
        assert_allclose(dense(weights), WEIGHTS, atol=1e-9)


@every_container
def test_every_solver_takes_every_container(container):
    for solver in SOLVERS:
        weights = by_function(container(TARGETS), container(ATOMS), solver=solver, eps=0.5)
        assert (np.linalg.norm(weights @ ATOMS - TARGETS, axis=1) <= 0.5).all()


@every_door
@pytest.mark.parametrize("dtype", [np.float64, np.uint8])
def test_read_only_memmaps(tmp_path, solve, dtype):
    np.save(tmp_path / "X.npy", TARGETS.astype(dtype))
    np.save(tmp_path / "V.npy", ATOMS.astype(dtype))
    X, V = (np.load(tmp_path / name, mmap_mode="r") for name in ("X.npy", "V.npy"))
    assert_allclose(dense(solve(X, V)), WEIGHTS, atol=1e-9)


@every_door
def test_the_input_is_left_as_it_was(solve):
    X, V = TARGETS.copy(), with_repeated_entries(ATOMS)
    solve(X, V)
    assert X.flags.writeable
    assert V.data.flags.writeable
    assert_array_equal(X, TARGETS)
    assert_array_equal(V.data, with_repeated_entries(ATOMS).data)


@every_door
@every_frame
def test_reordered_columns_are_refused(solve, frame):
    with pytest.raises(ValueError, match="same order"):
        solve(frame(TARGETS)[["c", "b", "a"]], frame(ATOMS))


@every_door
@every_frame
def test_a_renamed_column_is_named(solve, frame):
    with pytest.raises(ValueError, match="zeta"):
        solve(frame(TARGETS, ["a", "b", "zeta"]), frame(ATOMS))


@every_door
def test_reordered_years_are_refused_too(solve):
    years = [1970, 1971, 1972]
    with pytest.raises(ValueError, match="column 0 is 1970 in the atoms and 1972 in X"):
        solve(in_pandas(TARGETS, years)[years[::-1]], in_pandas(ATOMS, years))


def test_a_series_is_one_target_whose_index_must_match():
    target = in_pandas(TARGETS).iloc[1]
    assert_allclose(dense(by_function(target, in_pandas(ATOMS))), WEIGHTS[[1]], atol=1e-9)
    with pytest.raises(ValueError, match="same order"):
        by_function(target[::-1], in_pandas(ATOMS))


def test_columns_that_are_only_numbered_go_by_position():
    weights = by_function(pd.DataFrame(TARGETS), in_pandas(ATOMS))
    assert_allclose(dense(weights), WEIGHTS, atol=1e-9)


STATES = ["Utah", "Ohio", "Iowa", "Maine"]
LABELLED = pd.DataFrame(ATOMS, index=STATES)


@pytest.mark.parametrize(
    "point_of",
    [
        lambda W: SparseProjector().fit(LABELLED).inverse_transform(W),
        lambda W: reduce_support(W, LABELLED) @ ATOMS,
        lambda W: project(TARGETS, LABELLED, eps=0, init=W).reconstruct(),
    ],
    ids=["inverse_transform", "reduce_support", "init"],
)
@every_frame
def test_labelled_weights_must_follow_the_atoms(point_of, frame):
    W = frame(WEIGHTS, STATES)
    assert_allclose(point_of(W), TARGETS, atol=1e-9)
    with pytest.raises(ValueError, match="is 'Maine', but atom 0 is 'Utah'"):
        point_of(W[STATES[::-1]])


def test_a_sorted_series_of_weights_is_refused():
    with pytest.raises(ValueError, match="in their order"):
        reduce_support(pd.Series(WEIGHTS[2]).sort_values(), pd.DataFrame(ATOMS))


def test_numbered_atoms_may_be_renamed_but_not_reordered():
    coder = SparseProjector().fit(ATOMS)
    assert_allclose(coder.inverse_transform(in_pandas(WEIGHTS, STATES)), TARGETS)
    with pytest.raises(ValueError, match="in their order"):
        coder.inverse_transform(in_pandas(WEIGHTS, coder.get_feature_names_out()[::-1]))


def with_last_column(frame, value):
    return lambda rows: frame([[*row[:2], value] for row in rows.tolist()])


def masked(rows):
    return np.ma.masked_equal(rows, 8)


TEXT, DATES = r"text in the columns \['c'\]\. Drop", r"dates or times in the columns \['c'\]\. Drop"
MISSING, MASKED = r"contains NaN\. Drop.*fill", r"masked entries, in .*row.*column.*filled"
UNUSABLE = {
    "pandas text": (with_last_column(in_pandas, "red"), TEXT),
    "pandas digits": (with_last_column(in_pandas, "8"), TEXT),
    "polars text": (with_last_column(in_polars, "red"), TEXT),
    "pandas dates": (with_last_column(in_pandas, datetime.datetime(2000, 1, 1)), DATES),
    "polars dates": (with_last_column(in_polars, datetime.date(2000, 1, 1)), DATES),
    "pandas NA": (lambda rows: in_pandas(rows).astype("Int64").replace(8, pd.NA), MISSING),
    "polars null": (lambda rows: in_polars(rows).select(pl.all().replace(8, None)), MISSING),
    "None": (with_last_column(list, None), MISSING),
    "sparse NaN": (with_last_column(sparse.csr_matrix, np.nan), MISSING),
    "infinity": (with_last_column(np.array, np.inf), r"contains infinity\. Drop"),
    "complex": (with_last_column(np.array, 1j), "Complex data"),
    "masked": (masked, MASKED),
    "masked rows": (lambda rows: list(masked(rows)), MASKED),
}


@every_door
@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(("spoil", "message"), UNUSABLE.values(), ids=UNUSABLE)
def test_what_is_not_a_number_is_named_with_the_remedy(solve, spoil, message):
    with pytest.raises(ValueError, match=message):
        solve(spoil(TARGETS), ATOMS)
    with pytest.raises(ValueError, match=message):
        solve(TARGETS, spoil(ATOMS))


@pytest.mark.parametrize("method", ["transform", "decompose", "score", "score_samples"])
def test_an_estimator_says_how_to_reshape_one_target(method):
    with pytest.raises(ValueError, match=r"reshape\(1, -1\)"):
        getattr(SparseProjector().fit(ATOMS), method)(TARGETS[0])


def vast(*shape):
    """Return an array that takes no memory, whatever its shape."""
    return np.broadcast_to(np.uint8(1), shape)


def wide(n_rows):
    return sparse.csr_matrix((n_rows, 2**28))


JOBS_TOO_LARGE = {
    "atoms": (
        lambda: project(vast(1, 1000), vast(10**6, 1000)),
        r"1,000,000 atoms would take 11\.2 GiB.*Use fewer atoms",
    ),
    "fitted atoms": (
        lambda: SparseProjector().fit(vast(10**5, 1000)),
        r"100,000 atoms would take 1\.1 GiB.*Use fewer atoms",
    ),
    "features": (
        lambda: project(wide(1), wide(2)),
        r"268,435,456 features would take 1\.2 GiB.*into fewer",
    ),
    "dense targets": (
        lambda: project(vast(1, 2**23), wide(2)[:, : 2**23]),
        r"8,388,608 features would take 1\.2 GiB.*Drop the features",
    ),
    "targets": (
        lambda: project(vast(10**9, 3), ATOMS),
        r"1,000,000,000 targets would take 44\.7 GiB.*in batches",
    ),
    "dense weights": (
        lambda: SparseProjector(sparse_output=False).fit(vast(10**4, 3)).transform(vast(10**6, 3)),
        r"would take 74\.5 GiB.*sparse_output=True",
    ),
}


@pytest.mark.parametrize(("job", "message"), JOBS_TOO_LARGE.values(), ids=JOBS_TOO_LARGE)
def test_a_job_that_cannot_fit_is_refused_before_it_takes_memory(monkeypatch, job, message):
    monkeypatch.setattr(memory, "free_memory", lambda: 2**30)
    by_estimator(TARGETS, ATOMS)  # Loading compiled code is not the job's doing.
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=message):
            job()
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("p", [1, 3])
def test_a_support_that_outgrows_memory_is_refused_with_the_remedy(monkeypatch, p):
    monkeypatch.setattr(memory, "free_memory", lambda: 2**16)
    monkeypatch.setattr(memory, "_SMALL", 0)
    with pytest.raises(MemoryError, match=r"atoms at once.*max_atoms"):
        project(np.full(200, 1 / 200), sparse.eye(200), p=p, eps=0)
