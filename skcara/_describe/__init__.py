"""Archetypes in the units of a table, read off the rows that are nearest to them."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skcara._describe.columns import LEAST_MEMBERS, profiles_of
from skcara._describe.description import Description
from skcara._describe.distances import measure
from skcara._result import import_pandas
from skcara._typing import Matrix
from skcara._validation import COUNT, Constraint, check_matrix, in_memory, is_real, library
from skcara._validation.labels import feature_labels, listed, row_labels
from skcara.metrics import _coder, _last_coder, _steps

_SHARE = Constraint(lambda share: is_real(share) and 0 < share <= 1, "above 0 and at most 1")


def describe(
    model: Any, X: Matrix, *, extra: Any = None, share: float = 0.05, n_examples: int = 3
) -> Description:
    """Describe each archetype in the table's own units, by the rows that are nearest to it.

    Those rows are its *members*. Distances are the model's: after any preprocessing, in its norm
    and with its feature weights. They leave out missing values and wild entries, and are scaled up
    for them. With `fit_scale`, they are between rows and archetypes at unit length. A wild row is
    no member, nor is one with under half of its features measured. It needs pandas.

    Parameters
    ----------
    model : estimator
        A fitted `ArchetypalAnalysis` or coder, or a pipeline with one in it.
    X : frame, array-like or sparse matrix
        Training rows or new ones, as `model` takes them. A list of documents has no columns, so it
        is described by the features that the pipeline makes of it.
    extra : Series, frame or array-like, default=None
        Further columns for the same rows, such as an outcome. They are matched by index if both
        have one, and otherwise by position.
    share : float, default=0.05
        The share of the rows that are members of each archetype. There are at least ten.
    n_examples : int, default=3
        How many of the nearest rows to list for each archetype.

    Returns
    -------
    Description
        Print it, draw it with `skcara.plot.description`, or read its four frames.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skcara import ArchetypalAnalysis, describe
    >>> wines = load_wine(as_frame=True).data
    >>> model = make_pipeline(StandardScaler(), ArchetypalAnalysis(3, random_state=0)).fit(wines)
    >>> describe(model, wines).profiles.loc[["alcohol", "proline"]].round(1)
                 0      1       2    all
    alcohol   12.2   13.4    14.1   13.0
    proline  421.5  637.5  1272.5  673.5
    """
    pd = import_pandas("describe")
    _SHARE.check("share", share)
    COUNT.check("n_examples", n_examples)
    if (coder := _last_coder(model)) is None:
        raise TypeError(
            f"describe needs ArchetypalAnalysis or a coder, or a pipeline with one; got {model!r}."
        )
    check_is_fitted(coder)  # Before the preprocessing, which may fail less clearly.
    _, targets = _coder(model, X := in_memory(X))
    result = coder.decompose(targets)
    n_rows, count = result.weights.shape
    index = pd.RangeIndex(n_rows) if row_labels(X) is None else row_labels(X)
    extra = None if extra is None else _same_rows(in_memory(extra), X, index)
    names = pd.Series(range(count) if result.atom_names is None else list(result.atom_names))

    rows = check_matrix(targets, "X", finite=False, nan_policy="omit")
    distances, facts = measure(coder, rows, result.error)
    n_members = max(round(share * n_rows), LEAST_MEMBERS)
    n_ranked = min(max(n_members, n_examples), np.isfinite(distances).sum(axis=0).min())
    nearest = np.array([each.argsort(kind="stable")[:n_ranked].copy() for each in distances.T])
    members = nearest[:, :n_members]
    of, at = np.arange(count).repeat(min(n_examples, n_ranked)), nearest[:, :n_examples].ravel()
    examples = {"archetype": names.array[of], "row": list(index[at]), "distance": distances[at, of]}

    is_coded, weights = result.cardinality > 0, result.weights.toarray()
    leading = np.where(is_coded, weights.argmax(axis=1), -1)
    heaviest = np.where(is_coded, weights.max(axis=1), np.nan)
    n_led = np.bincount(leading[is_coded], minlength=count)
    sizes = {"weight": weights.sum(axis=0) / (is_coded.sum() or np.nan), "rows": n_led}
    by_row = {"archetype": names.reindex(leading).array, "weight": heaviest, **facts}

    is_flat = len(getattr(X, "shape", None) or (len(X), *np.shape(X[0]))) != 2
    table, labels = (rows, encoded_labels(model, coder)) if is_flat else (X, feature_labels(X))
    labels, values, contrasts, is_share, marks = profiles_of(table, labels, extra, members)
    caption = f"Medians and shares of the {members.shape[1]:,} rows nearest to each archetype."
    if others := list(names[2 * (leading[members.T] == range(count)).sum(0) < members.shape[1]]):
        caption += f"\nLeading under half of those rows, so perhaps outliers: {listed(others)}."
    signs = "".join(map("".join, marks))
    caption += "\nIn brackets, where all medians are 0: the share that is not 0." * ("(" in signs)
    caption += "\n* From under ten rows: missing values are skipped." * ("*" in signs)
    return Description(
        pd.DataFrame(values, pd.Index(labels, tupleize_cols=False), [*names, "all"]),
        pd.DataFrame(sizes, pd.Index(names, name="archetype")),
        pd.DataFrame(examples),
        pd.DataFrame(by_row, index),
        np.reshape(contrasts, (-1, count + 1)),
        np.array(is_share),
        np.array(marks, str),
        f"{caption}\nAn archetype leads the rows in which it is the heaviest.",
    )


def _same_rows(extra: Any, X: Matrix, index: Any) -> Any:
    """Return `extra` in the order of the rows of X, which have this index."""
    if isinstance(extra, str):
        raise TypeError(f"extra must be a column, not the name {extra!r}. X's own are all shown.")
    if (length := extra.shape[0] if getattr(extra, "shape", ()) else len(extra)) != len(index):
        raise ValueError(f"extra has {length} rows, but X has {len(index)}. Give it the same rows.")
    if library(extra) != "pandas" or row_labels(X) is None or extra.index.equals(index):
        return extra
    if not (extra.index.is_unique and index.is_unique and index.isin(extra.index).all()):
        raise ValueError(
            "extra has other rows than X: their indexes differ. Give it the same rows or, to match "
            "them by position, pass extra.set_axis(X.index)."
        )
    return extra.reindex(index)


def encoded_labels(model: Any, coder: Any) -> list[Any] | None:
    """Return the names of the features that reach the coder, if the steps before it tell them."""
    steps = list(_steps(model))
    labels = _labels_after(steps[: steps.index(coder)])
    if labels is None or len(labels) != coder.n_features_in_:
        return None
    short = [label.partition("__")[2] or label for label in labels]  # Without the step's name.
    return short if len(set(short)) == len(short) else list(labels)


def _labels_after(steps: list[Any]) -> Any:
    """A step that names no output, such as a `FunctionTransformer`, is taken to keep the names."""
    labels = getattr(steps[0], "feature_names_in_", None) if steps else None
    for step in steps:
        try:
            labels = step.get_feature_names_out(labels)
        except (AttributeError, ValueError):
            if hasattr(step, "transformers_"):
                parts = [_labels_after([*_steps(part)]) for _, part, _ in step.transformers_]
                labels = np.concatenate([part for part in parts if part is not None] or [[]])
    return labels
