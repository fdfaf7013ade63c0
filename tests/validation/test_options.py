"""Each option is declared once, and every signature is held to that declaration."""

import inspect
import pickle
import pickletools

import numpy as np
import pytest

import skcara
from skcara import (
    SimplexRegression,
    SparseConvexApproximator,
    SparseConvexClassifier,
    SparseConvexRegressor,
    SparseProjector,
    approximate,
    project,
    sparsity_path,
)
from skcara._validation.options import DECLARED

FUNCTIONS = [approximate, project, sparsity_path]
CODERS = [SparseConvexApproximator, SparseProjector]
ESTIMATORS = [*CODERS, SparseConvexClassifier, SparseConvexRegressor, SimplexRegression]
OF_CODERS = {"atoms", "leave_one_out", "memory", "sparse_output"}
OF_DECOMPOSE = {"allowed", "certificate", "history"}
OF_PREDICTORS = {"n_neighbors", "fit_intercept"}
NOT_OF_PREDICTORS = OF_CODERS | OF_DECOMPOSE | {"on_outside", "solver", "step", "init"}
TRIANGLE = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]])


def solve(public, arguments):
    if public in FUNCTIONS:
        return public(TRIANGLE, TRIANGLE, **arguments)
    return public(**arguments).fit(TRIANGLE, [0, 1, 1])


def defaults(public):
    parameters = inspect.signature(public).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


@pytest.mark.parametrize(
    ("public", "absent", "own"),
    [
        (approximate, OF_CODERS | OF_PREDICTORS, {}),
        (project, OF_CODERS | OF_PREDICTORS | {"on_outside"}, {}),
        (sparsity_path, OF_CODERS | OF_PREDICTORS | {"eps"}, {"guarantee": "approximate"}),
        (SparseConvexApproximator, OF_DECOMPOSE | OF_PREDICTORS, {}),
        (SparseProjector, OF_DECOMPOSE | OF_PREDICTORS | {"on_outside"}, {}),
        (SparseProjector.decompose, DECLARED.keys() - OF_DECOMPOSE, {}),
        *(
            (each, NOT_OF_PREDICTORS | {"fit_intercept"}, {"eps": 0, "ties": "nearest"})
            for each in (SparseConvexClassifier, SparseConvexRegressor)
        ),
        (
            SimplexRegression,
            NOT_OF_PREDICTORS | {"n_neighbors", "feature_weights", "fit_scale"},
            {"eps": 0, "bounds": None, "alpha": 0},
        ),
    ],
)
def test_a_signature_has_the_declared_options_and_defaults(public, absent, own):
    declared = {name: option.default for name, option in DECLARED.items() if name not in absent}
    assert defaults(public) == declared | own


@pytest.mark.parametrize("public", FUNCTIONS + ESTIMATORS)
def test_every_option_of_a_signature_reaches_its_check(public):
    for name in defaults(public):
        arguments = {"eps": [0.1]} if public is sparsity_path else {}
        arguments[name] = 3 if name == "memory" else "nonsense"  # Any text is a path.
        with pytest.raises(ValueError, match=name):
            solve(public, arguments)


def test_an_option_that_was_accepted_does_not_vouch_for_an_equal_one_of_another_type():
    project([1, 1], TRIANGLE, max_atoms=1)
    for value in (True, 1.0, [1]):
        with pytest.raises(ValueError, match="max_atoms"):
            project([1, 1], TRIANGLE, max_atoms=value)


@pytest.mark.parametrize(
    ("package", "name"),
    [
        (package, name)
        for package in (skcara, skcara.domains)
        for name in package.__all__
        if inspect.isclass(getattr(package, name)) and name != "InputWarning"
    ],
)
def test_a_class_shows_its_source_and_is_pickled_under_its_public_name(package, name):
    public = getattr(package, name)
    assert f"class {name}" in inspect.getsource(public)
    for protocol in range(2, pickle.HIGHEST_PROTOCOL + 1):
        pickled = pickle.dumps(public, protocol)
        words = [word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)]
        assert " ".join(words).removeprefix("builtins str ") == f"{package.__name__} {name}"
        assert pickle.loads(pickled) is public


def test_the_warning_has_a_module_that_pytest_xdist_can_send():
    assert type(skcara.InputWarning.__module__) is str
    assert "class InputWarning" in inspect.getsource(skcara.InputWarning)
