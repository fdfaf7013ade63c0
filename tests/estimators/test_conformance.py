"""The estimators behave as scikit-learn and its users expect."""

import importlib
import inspect
import pickle
import pickletools
import pkgutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.cluster import KMeans
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags

import skcara
from skcara import SparseConvexApproximator, SparseProjector
from skcara.domains import Domain

# The checks pass targets from anywhere, and the approximator rightly says so.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*outside the convex hull:UserWarning", "ignore:With atoms=None"
)

ESTIMATORS = [SparseConvexApproximator, SparseProjector]
VARIANTS = [
    {"nan_policy": "omit"},
    *({"p": p} for p in (1, 1.5, 3, np.inf)),
    *({"solver": solver} for solver in ("fw", "afw", "pfw", "nep", "hcgs")),
]

each_estimator = pytest.mark.parametrize("Estimator", ESTIMATORS)


@pytest.fixture
def X():
    return np.random.default_rng(0).normal(size=(30, 4))


@estimator_checks.parametrize_with_checks([Estimator() for Estimator in ESTIMATORS])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@estimator_checks.parametrize_with_checks(
    [Estimator(**variant) for Estimator in ESTIMATORS for variant in VARIANTS]
)
def test_scikit_learn_checks_of_variants(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("base", "name"),
    [
        *((SparseProjector, name) for name in ("history", "n_neighbors", "float32", "on_outside")),
        (skcara.SparseConvexRegressor, "atoms"),
        (skcara.SparseConvexClassifier, "certificate"),
    ],
)
def test_a_parameter_of_a_subclass_is_not_read_as_an_option(base, name, X):
    y, mine = X[:, 0] > 0, type("Mine", (base,), {})()
    setattr(mine, name, "my own")
    expected, found = (model.fit(X[:20], y[:20]).decompose(X[20:]) for model in (base(), mine))
    assert_array_equal(found.weights.toarray(), expected.weights.toarray())


def test_a_frozen_learner_keeps_the_names_of_its_archetypes(X):
    learner = skcara.ArchetypalAnalysis(2, random_state=0).fit(X).rename(["low", "high"])
    coder = SparseProjector(atoms=FrozenEstimator(learner)).fit(X)
    assert list(coder.get_feature_names_out()) == ["low", "high"]


@each_estimator
def test_tags_only_ask_for_more_checks(Estimator):
    class Plain(TransformerMixin, BaseEstimator):
        pass

    expected = get_tags(Plain())
    expected.input_tags.sparse = True
    expected.transformer_tags.preserves_dtype = ["float64", "float32"]
    assert get_tags(Estimator()) == expected


@each_estimator
@pytest.mark.parametrize("sparse_output", [True, False])
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
# The checks fit on a frame and transform an array, and the reverse.
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names:UserWarning")
def test_feature_name_and_output_checks(Estimator, sparse_output, check):
    getattr(estimator_checks, check)(Estimator.__name__, Estimator(sparse_output=sparse_output))


@each_estimator
def test_clone_keeps_parameters_and_drops_the_fit(Estimator, X):
    coder = Estimator(p=3, eps=0.2, relative=True, solver="afw", max_atoms=3).fit(X)
    copy = clone(coder)
    assert copy.get_params() == coder.get_params()
    assert vars(copy).keys() == coder.get_params().keys()


@each_estimator
def test_pickle_gives_the_same_weights_and_names_nothing_private(Estimator, X):
    coder = Estimator(p=3).fit(X[:20])
    weights = coder.transform(X[20:])
    pickled = pickle.dumps(coder)
    assert_array_equal(pickle.loads(pickled).transform(X[20:]).toarray(), weights.toarray())
    words = {word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)}
    assert {word for word in words if word.startswith("skcara")} == {"skcara"}


@each_estimator
def test_pipeline_codes_and_restores_rows_in_the_hull(Estimator, X):
    targets = np.random.default_rng(1).dirichlet(np.ones(len(X)), 5) @ X
    pipeline = make_pipeline(StandardScaler(), Estimator(eps=1e-8)).fit(X)
    assert_allclose(pipeline.inverse_transform(pipeline.transform(targets)), targets, atol=1e-7)


@each_estimator
def test_parallel_search_scores_as_a_plain_loop_does(Estimator, X):
    grid = {"p": [1, 2, np.inf], "eps": [0.01, 0.5]}
    search = GridSearchCV(Estimator(), grid, cv=2, n_jobs=2, error_score="raise").fit(X)
    expected = [
        np.mean([Estimator(**chosen).fit(X[a]).score(X[b]) for a, b in KFold(2).split(X)])
        for chosen in search.cv_results_["params"]
    ]
    assert_allclose(search.cv_results_["mean_test_score"], expected, rtol=1e-12)
    assert len(set(expected)) == len(expected)


def public_callables():
    """Yield every public function, class and method that the package defines."""
    modules = [skcara] + [
        importlib.import_module(f"skcara.{module.name}")
        for module in pkgutil.iter_modules(skcara.__path__)
        if not module.name.startswith("_")
    ]
    for module in modules:
        for name in module.__all__:
            public = getattr(module, name)
            if inspect.isclass(public) or inspect.isfunction(public):
                yield pytest.param(public, id=f"{module.__name__}.{name}")
            # What the methods of a domain take is documented once, by the protocol.
            if inspect.isclass(public) and (public is Domain or not issubclass(public, Domain)):
                for method_name, method in inspect.getmembers(public, inspect.isfunction):
                    if not method_name.startswith("_") and method.__module__.startswith("skcara"):
                        yield pytest.param(method, id=f"{module.__name__}.{name}.{method_name}")


def documented_names(public, section):
    """Return the names in one section of a numpydoc docstring."""
    _, _, rest = inspect.getdoc(public).partition(f"\n{section}\n{'-' * len(section)}\n")
    body, next_heading, _ = rest.partition("\n---")
    lines = body.splitlines()[:-1] if next_heading else body.splitlines()
    entries = [line.split(" : ")[0] for line in lines if line[:1].strip()]
    return [name.lstrip("*") for entry in entries for name in entry.split(", ")]


@pytest.mark.parametrize("public", list(public_callables()))
def test_docstring_matches_signature(public):
    assert inspect.getdoc(public)
    if public is skcara.Status:
        assert documented_names(public, "Attributes") == [status.name for status in public]
        return
    # Users read these, and never build them.
    section = "Attributes" if public in (skcara.Decomposition, skcara.Description) else "Parameters"
    parameters = (
        [] if public in (Domain, skcara.InputWarning) else inspect.signature(public).parameters
    )
    expected = [name for name in parameters if name != "self" and not name.startswith("_")]
    assert documented_names(public, section) == expected


@each_estimator
def test_docstring_lists_the_fitted_attributes(Estimator, X):
    frame = pd.DataFrame(X, columns=list("abcd"))
    coder = Estimator(atoms=KMeans(3, random_state=0)).fit(frame)
    fitted = {name for name in vars(coder) if name.endswith("_")}
    assert set(documented_names(Estimator, "Attributes")) == fitted
