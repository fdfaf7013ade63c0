"""The two coders, whose atoms are the training rows, a matrix, or learned by an estimator."""

from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.utils.metadata_routing import WARN, MetadataRequest, get_routing_for_object

from skcara._engine import Problem, Targets
from skcara._estimators.sources import complete_rows, describe_mismatch, is_estimator, learn_atoms
from skcara._estimators.transformer import ConvexCoder
from skcara._typing import Matrix
from skcara._validation import Options, check_matrix, documented, in_memory, labels, nonfinite, warn
from skcara._validation.constraints import FLAG, is_real


@documented
class SparseProjector(ConvexCoder):
    """Code each target by a sparse convex combination of atoms that is nearly the closest to it.

    `fit` takes or learns the atoms, and `transform` gives each target non-negative weights on them
    that sum to 1. A Frank-Wolfe method [1]_ adds at most one atom a step, and stops once it has
    proved the guarantee, so a larger `eps` gives fewer atoms. The default solver re-optimises all
    weights at each step, which at p = 2 is Wolfe's method [2]_.

    With `dist` the ℓp distance from a target to the atoms' hull, the guarantee is
    ``error**2 - dist**2 <= eps**2`` for 2 ≤ p < ∞, and ``error - dist <= eps`` for other p.
    `decompose` returns the weights with each target's error and a lower bound on `dist`.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    {fitted}
    {learner}
    {features_seen}

    See Also
    --------
    SparseConvexApproximator : The same for targets in the hull, with the guarantee error ≤ eps.
    project : The same as a function, which also takes warm starts and domains.
    ArchetypalAnalysis : Learns a few atoms whose hull comes close to the rows.
    sklearn.decomposition.SparseCoder : Sparse codes that need not be convex weights.

    {coder_notes}

    Examples
    --------
    >>> from skcara import SparseProjector
    >>> projector = SparseProjector(eps=0).fit([[0, 0], [1, 0], [0, 1]])
    >>> W = projector.transform([[1.0, 0.5]])
    >>> W.toarray().round(6)
    array([[0.  , 0.75, 0.25]])
    >>> projector.inverse_transform(W).round(6)  # The nearest point of the triangle.
    array([[0.75, 0.25]])

    With an estimator as `atoms`, `fit` learns them from the rows.

    >>> from sklearn.datasets import load_iris
    >>> from skcara import ArchetypalAnalysis
    >>> coder = SparseProjector(atoms=ArchetypalAnalysis(4, random_state=0))
    >>> coder.fit_transform(load_iris().data).shape
    (150, 4)
    """

    # `fit` only passes weights on, so the learner's request decides unless the user sets one here.
    # WARN marks that they have not, and `get_metadata_routing` replaces it.
    __metadata_request__fit: ClassVar = {"sample_weight": WARN}
    _auto_request_sample_weight = False

    def __init__(
        self,
        *,
        p: float = 2,
        eps: float | str = "auto",
        relative: bool = False,
        solver: str = "fcfw",
        step: str = "auto",
        init: str | int = "nearest",
        max_atoms: int | None = None,
        max_steps: int | None = None,
        refine: bool | str = False,
        nan_policy: str = "raise",
        feature_weights: Any = None,
        fit_scale: bool = False,
        ties: str = "any",
        atoms: Any = None,
        leave_one_out: bool = False,
        sparse_output: bool = True,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        memory: Any = None,
    ) -> None:
        self._keep(locals())

    @documented
    def fit(self, X: Matrix, y: Any = None, **params: Any) -> Any:
        """Take or learn the atoms. No target is solved for yet.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The atoms themselves if `atoms` is None, and otherwise the training rows.
        {passed_to_learner}

        {returns_self}
        """
        return self._afresh(self._fit, in_memory(X), y, params)

    @documented
    def fit_transform(self, X: Matrix, y: Any = None, **params: Any) -> Matrix:
        """Fit, and return the weights of the same rows.

        With ``atoms=None`` each row is an atom and codes itself, with a warning, unless
        `leave_one_out` is set.

        {takes_training_rows}
        {passed_to_learner}

        Returns
        -------
        sparse matrix or ndarray of shape (n_samples, n_atoms)
            The weights, as from `transform`.
        """
        self.fit(X := in_memory(X), y, **params)
        problem = self._pose(X)
        if self.leave_one_out:
            return self._leave_one_out_weights(problem)
        # If `fit` has warned about the units, do not warn about them again.
        has_warned = self.atoms is not None and self._describe_mismatch(problem.targets.X)
        weights = self._weights(problem, checks=not has_warned)
        if self.atoms is None:
            warn(
                "With atoms=None each row is an atom and codes itself, so fit_transform gives an "
                "identity matrix. A later step then has one feature for each training row, and is "
                "never trained on a blend of them. To predict from the training rows directly, use "
                "SparseConvexClassifier or SparseConvexRegressor. For a few shared features, set "
                "atoms=ArchetypalAnalysis(...), atoms=KMeans(...) or atoms= an array. To code each "
                "row by the others, set leave_one_out=True."
            )
        return weights

    def get_metadata_routing(self) -> MetadataRequest:
        """Return what this estimator requests for itself, and what its `atoms` estimator does.

        Returns
        -------
        MetadataRequest
            The requests, for scikit-learn's metadata routing.
        """
        own = super().get_metadata_routing()
        if "sample_weight" not in own.score.requests:  # Requests that an older version pickled.
            own.score.add_request(param="sample_weight", alias=True)
        theirs = get_routing_for_object(self.atoms if is_estimator(self.atoms) else None)
        requests = theirs.fit.requests if isinstance(theirs, MetadataRequest) else {}
        # With False, weights that are routed to a later step pass by without an error.
        wanted = {"sample_weight": False} | {name: at for name, at in requests.items() if at}
        for name, alias in wanted.items():
            if own.fit.requests.get(name, WARN) == WARN:
                own.fit.add_request(param=name, alias=alias)
        return own

    def _fit(self, X: Matrix, y: Any, params: dict[str, Any]) -> None:
        params = {name: value for name, value in params.items() if value is not None}
        self._check_source(params)
        rows = self._check_training_rows(X)
        if self.atoms is None:
            self._take_rows(rows, X, complete_rows(rows, X, "serve as atoms"))
            if self.leave_one_out and self.n_atoms_ < 2:
                raise ValueError("leave_one_out=True needs at least 2 rows, but X has 1 sample.")
            return
        source, names = in_memory(self.atoms), None
        if is_estimator(source):
            self.atoms_estimator_, source = learn_atoms(source, rows, X, y, params, self.memory)
            names = getattr(self.atoms_estimator_, "_atom_names", None)
        names = labels.row_names(source) if names is None else names
        self._take_atoms(self._check_atoms(source, X), names, source)
        if message := self._describe_mismatch(rows):
            warn(message)

    def _check_source(self, params: dict[str, Any]) -> None:
        if isinstance(self.atoms, type):
            name = self.atoms.__name__
            raise ValueError(f"atoms is the class {name}. Pass an instance: {name}(...).")
        FLAG.check("leave_one_out", self.leave_one_out)
        if self.leave_one_out and self.atoms is not None:
            raise ValueError(
                "leave_one_out=True codes each row by the other rows, so it needs atoms=None."
            )
        if params and not is_estimator(self.atoms):
            raise ValueError(
                f"{next(iter(params))} is only passed on to an estimator that learns the atoms, "
                "such as atoms=ArchetypalAnalysis(...). Atoms that are given have no use for it."
            )

    def _check_atoms(self, source: Any, X: Matrix) -> Matrix:
        """Return atoms that were given or learned, once they are seen to match X."""
        if not sparse.issparse(source) and np.ndim(source) == 0:
            remedy = "For a domain, use the functions approximate and project."
            if is_real(source):
                remedy = f"To learn that many atoms, pass atoms=ArchetypalAnalysis({source:g})."
            wanted = "atoms must be None, a matrix or an estimator"
            raise ValueError(f"{wanted}; got atoms={source!r}. {remedy}")
        atoms = check_matrix(source, "atoms", finite=False, nan_policy=self.nan_policy)
        learner = getattr(self, "atoms_estimator_", None)
        learned = getattr(learner, "feature_names_in_", None)
        seen = getattr(learner, "_feature_labels", None) if learned is None else list(learned)
        columns = labels.feature_labels(source) or seen
        frames = labels.is_tabular(X) and (labels.is_tabular(source) or learned is not None)
        labels.check_same_features(self._feature_labels, columns, frames=frames)
        if atoms.shape[1] != self.n_features_in_:
            raise ValueError(
                f"The atoms have {atoms.shape[1]} features, but X has {self.n_features_in_}. "
                "Atoms are rows, and must pass through the same preprocessing as X."
            )
        self._feature_labels = labels.telling(self._feature_labels, columns)  # For later targets.
        return atoms

    def _describe_mismatch(self, rows: Matrix) -> str | None:
        learner = getattr(self, "atoms_estimator_", None)
        return describe_mismatch(self._atoms, learner, rows, self.fit_scale)

    def _leave_one_out_weights(self, problem: Problem) -> Matrix:
        rows = problem.targets.X
        if rows.shape[0] == self.n_atoms_:
            return self._weights(problem._replace(targets=Targets(rows, leave_one_out=True)))
        # Target i leaves out atom i. Incomplete rows are not atoms, so they are put last.
        order = np.argsort(nonfinite.dead_and_incomplete(rows)[1], kind="stable")
        targets = Targets(rows[order], leave_one_out=True)
        return self._weights(Problem(problem.hull, targets))[np.argsort(order)]


@documented
class SparseConvexApproximator(SparseProjector):
    """Code each target by a sparse convex combination of atoms, with an error of at most `eps`.

    `fit` takes or learns the atoms, and `transform` gives each target non-negative weights on them
    that sum to 1. A Frank-Wolfe method adds at most one atom a step, and stops once the ℓp error is
    within `eps`. For 2 ≤ p < ∞ a target in the hull needs O(p D² / eps²) atoms, where D is the
    hull's diameter, whatever the dimension [1]_. The default solver re-optimises all weights at
    each step, which at p = 2 is Wolfe's method [2]_.

    A target that proves to be farther than `eps` from the atoms' hull is projected instead, as by
    `SparseProjector`, and `on_outside` says how to report that.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    {fitted}
    {learner}
    {features_seen}

    See Also
    --------
    SparseProjector : The same for targets that may lie anywhere, as most new rows do.
    approximate : The same as a function, which also takes warm starts and domains.
    sparsity_path : The answers for several values of `eps` from one run.
    ArchetypalAnalysis : Learns a few atoms whose hull comes close to the rows.

    {coder_notes}

    Examples
    --------
    >>> from skcara import SparseConvexApproximator
    >>> coder = SparseConvexApproximator(eps=0.1).fit([[0, 0], [1, 0], [0, 1], [1, 1]])
    >>> coder.transform([[0.7, 0.35]]).toarray().round(6)
    array([[0.   , 0.675, 0.325, 0.   ]])

    A smaller `eps` costs more atoms.

    >>> coder.set_params(eps=0.01).fit(coder.atoms_).decompose([[0.7, 0.35]]).cardinality.tolist()
    [3]
    """

    def __init__(
        self,
        *,
        p: float = 2,
        eps: float | str = "auto",
        relative: bool = False,
        solver: str = "fcfw",
        step: str = "auto",
        init: str | int = "nearest",
        max_atoms: int | None = None,
        max_steps: int | None = None,
        refine: bool | str = False,
        nan_policy: str = "raise",
        feature_weights: Any = None,
        fit_scale: bool = False,
        ties: str = "any",
        on_outside: str = "warn",
        atoms: Any = None,
        leave_one_out: bool = False,
        sparse_output: bool = True,
        n_jobs: int | None = None,
        verbose: bool | int = False,
        memory: Any = None,
    ) -> None:
        self._keep(locals())

    def _options(self, **extra: Any) -> Options:
        return super()._options(must_reach=True, **extra)
