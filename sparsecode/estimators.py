"""scikit-learn transformers. Needs the extra ``sparsecode[sklearn]``.

They follow scikit-learn's convention of one sample in each row. Dictionaries keep this package's
convention of atoms on the last axis, and ``components_`` has them in rows. NaN is a missing value.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.conv.bpdn import ConvBPDN, solve_sparsely
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.core.pickling import public_name, reduced
from sparsecode.core.stopping import Options
from sparsecode.core.threads import parallel_map
from sparsecode.dense.bpdn import MMVBPDN
from sparsecode.dictionaries.dct import dct_dictionary
from sparsecode.dictionaries.stored import Dictionary, DictionaryLike, as_dictionary, shaped_atoms
from sparsecode.features.non_zeros import NonZeros
from sparsecode.learn.jobs import Job, Settings, filter_job, matrix_job
from sparsecode.learn.trainer import Plan, State, train
from sparsecode.methods import ActiveSet, Direct
from sparsecode.model.zero import warn_of_zero_codes

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("the estimators need scikit-learn; install sparsecode[sklearn]") from error

__all__ = ["ConvFeatures", "DictionaryLearner", "SparseCoder"]

_FLOATS = [np.float64, np.float32]
_LAM = 0.1  # It suits features of about unit size.
_IMAGES_PER_ROUND = 4
# With automatic sizes, a side has this many cells, and a filter spans one. Fewer cells lose where
# a feature is, and more make the features sensitive to small shifts.
_CELLS = 4
# A smaller filter shows no more than an edge, and a larger one would need far more data.
_SMALLEST_FILTER, _LARGEST_FILTER = 5, {1: 32, 2: 8}
_EXPLICIT = 2048  # Up to this many shifted filters, the exact dense solver is the faster.


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    dictionary_: Dictionary
    lam: Any
    lam_: float

    def __reduce_ex__(self, protocol: Any) -> Any:
        """By the public name, with the state that scikit-learn keeps and checks."""
        name = public_name(type(self))
        return (
            (*reduced(name, {}), self.__getstate__()) if name else super().__reduce_ex__(protocol)
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.allow_nan = True
        return tags

    @property
    def components_(self) -> Array:
        """The atoms as rows, of shape (n_atoms, size of an atom)."""
        check_is_fitted(self)
        return np.asarray(self.dictionary_).reshape(-1, self.dictionary_.shape[-1]).T

    def _read(self, X: Any, *, reset: bool) -> Array:
        if not reset:
            check_is_fitted(self)
        return validate_data(self, X, dtype=_FLOATS, reset=reset, ensure_all_finite="allow-nan")

    def _adopt(self, dictionary: Any, lam: float | None) -> None:
        self.dictionary_ = as_dictionary(dictionary)
        learned = _LAM if self.dictionary_.lam is None else self.dictionary_.lam
        self.lam_ = learned if lam is None else checks.at_least(lam, "lam")
        self._lam_setting = self.lam

    def _present_lam(self) -> float:
        """`lam_`, unless `set_params` has given a number since."""
        changed = self.lam != getattr(self, "_lam_setting", self.lam_)
        is_number = self.lam is not None and self.lam != "auto"
        return checks.at_least(self.lam, "lam") if changed and is_number else self.lam_

    def _learn(self, job: Job, rounds: int | None = None) -> None:
        """Do the job from its start; or so many `rounds` more of it, remembering earlier data."""
        plan, total, state = job.plan, job.n_iter, None
        if rounds is not None:
            if hasattr(self, "_state"):
                state = State(**self._state)
                _check_same_atoms(state, plan)
            elif hasattr(self, "dictionary_"):
                raise ValueError("this estimator holds no statistics to go on from; fit it again")
            # An automatic λ comes from the first batch, or the statistics would not add up.
            settled = state and self.lam == getattr(self, "_lam_setting", self.lam) == "auto"
            plan = replace(plan, batch_size=0, lam=self.lam_ if settled else plan.lam)
            total = rounds + (len(state.history) if state else 0)
        state = train(plan, job.batches, total, None, None, False, state)
        self._adopt(job.present(state.atoms), plan.lam)
        self._state: dict[str, Any] = vars(state)
        self.history_, self.n_iter_ = state.records(), len(state.history)


def _check_same_atoms(state: State, plan: Plan) -> None:
    *extent, _, count = state.atoms.shape
    if (*extent, count) != (*plan.extent, plan.n_atoms):
        what = f"{count} filters of {tuple(extent)}" if plan.convolutional else f"{count} atoms"
        raise ValueError(
            f"partial_fit has learned {what}, and cannot change their number or size; call fit"
        )


def _codes(problem: MMVBPDN, rows: Array, n_atoms: int, max_iter: int | None) -> Array:
    """Each row's codes, as they would be if it were alone."""
    if np.isnan(rows).all():
        return np.zeros((len(rows), n_atoms), rows.dtype)
    result = problem.solve(rows.T, observed=_observed(rows.T), max_iter=max_iter)
    if len(rows) == 1 or isinstance(result.method, ActiveSet | Direct):
        return result.x.T
    # Any other method stops on the sum over the rows, in which a quiet one hardly counts.
    return np.vstack([_codes(problem, half, n_atoms, max_iter) for half in np.array_split(rows, 2)])


def _observed(X: Array) -> Array | None:
    missing = np.isnan(X)
    return ~missing if missing.any() else None


def _seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


class _Coder(_Transformer):
    nonneg: bool
    max_iter: int | None

    @property
    def _n_features_out(self) -> int:
        return self.dictionary_.shape[-1]

    def transform(self, X: ArrayLike) -> Array:
        """Code the rows of X.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            One sample in each row. NaN is a missing value.

        Returns
        -------
        ndarray, shape (n_samples, n_atoms)

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import SparseCoder
        >>> coder = SparseCoder(np.eye(2), lam=1).fit([[0, 0]])
        >>> coder.transform([[3, np.nan]]).tolist()
        [[2.0, 0.0]]
        """
        rows, lam = self._read(X, reset=False), self._present_lam()
        problem = MMVBPDN(self.dictionary_, lam, nonneg=self.nonneg)
        codes = _codes(problem, rows, self._n_features_out, self.max_iter)
        if not codes.any() and not np.isnan(rows).all():
            warn_of_zero_codes(lam, problem.lam_max(rows.T, observed=_observed(rows.T)))
        return codes

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Return the samples that these codes stand for.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_atoms)
            The codes.

        Returns
        -------
        ndarray, shape (n_samples, n_features)

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import SparseCoder
        >>> coder = SparseCoder(np.eye(2), lam=1).fit([[0, 0]])
        >>> coder.inverse_transform([[2, 0]]).tolist()
        [[2.0, 0.0]]
        """
        check_is_fitted(self)
        return MMVBPDN(self.dictionary_, self.lam_).reconstruct(check_array(X, dtype=_FLOATS).T).T


class SparseCoder(_Coder):
    """Code each sample by `MMVBPDN` with a given dictionary.

    Parameters
    ----------
    dictionary : str, path, Learned or array_like of shape (n_features, n_atoms), optional
        By default the cosine basis.
    lam : float, optional
        By default the λ that the dictionary was learned with, or else 0.1.
    nonneg : bool
        Require non-negative codes.
    max_iter : int, optional
        Passed to `solve`.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsecode.estimators import SparseCoder
    >>> coder = SparseCoder(np.eye(2), lam=1)
    >>> coder.fit_transform([[3, 0.5]]).tolist()
    [[2.0, 0.0]]
    """

    def __init__(
        self,
        dictionary: DictionaryLike | None = None,
        lam: float | None = None,
        *,
        nonneg: bool = False,
        max_iter: int | None = None,
    ) -> None:
        self.dictionary, self.lam, self.nonneg, self.max_iter = dictionary, lam, nonneg, max_iter

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Check the dictionary against X; nothing is learned.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            One sample in each row. NaN is a missing value.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import SparseCoder
        >>> SparseCoder().fit(np.eye(4)).components_.shape
        (4, 4)
        """
        n_features = self._read(X, reset=True).shape[1]
        dictionary = dct_dictionary([n_features]) if self.dictionary is None else self.dictionary
        self._adopt(dictionary, self.lam)
        if self.dictionary_.shape[:-1] != (n_features,):
            raise ValueError(
                f"dictionary must have shape ({n_features}, n_atoms), got {self.dictionary_.shape}"
            )
        self.n_iter_ = 1
        return self

    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Do the same as `fit`, so that this can stand in a pipeline that learns online.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            One sample in each row. NaN is a missing value.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import SparseCoder
        >>> SparseCoder().partial_fit(np.eye(4)).components_.shape
        (4, 4)
        """
        self._read(X, reset=not hasattr(self, "dictionary_"))
        return self.fit(X)


class DictionaryLearner(_Coder):
    """Learn a dictionary with `learn_dictionary`, and code with it at the same λ.

    After `fit`, the atoms are in ``dictionary_`` and ``components_``, and the course of the
    learning is in ``history_``.

    Parameters
    ----------
    n_atoms : int, optional
        By default the number of features.
    lam : float
        The weight λ.
    n_iter : int
        The number of rounds of `fit`.
    batch_size : int or None
        How many random samples each round sees. None means all.
    nonneg_atoms : bool
        Keep the atoms non-negative.
    nonneg : bool
        Keep the codes non-negative.
    max_iter : int, optional
        The most iterations of the solve in `transform`.
    random_state : int, RandomState or None
        Fixes the result.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsecode.estimators import DictionaryLearner
    >>> DictionaryLearner(n_atoms=3, n_iter=2).fit_transform(np.eye(4)).shape
    (4, 3)
    """

    def __init__(
        self,
        n_atoms: int | None = None,
        lam: float = 0.1,
        *,
        n_iter: int = 100,
        batch_size: int | None = 1024,
        nonneg_atoms: bool = False,
        nonneg: bool = False,
        max_iter: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_atoms, self.lam, self.n_iter, self.batch_size = n_atoms, lam, n_iter, batch_size
        self.nonneg_atoms, self.nonneg = nonneg_atoms, nonneg
        self.max_iter, self.random_state = max_iter, random_state

    def _job(self, X: Array) -> Job:
        seed, n_atoms = (
            _seed(self.random_state),
            X.shape[1] if self.n_atoms is None else self.n_atoms,
        )
        flags = self.nonneg_atoms, self.nonneg
        settings = Settings(self.lam, seed, self.n_iter, self.batch_size, *flags)
        return matrix_job(X.T, _observed(X.T), n_atoms, settings)

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn the dictionary from the rows of X.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            One sample in each row. NaN is a missing value.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import DictionaryLearner
        >>> DictionaryLearner(n_atoms=3, n_iter=2).fit(np.eye(4)).components_.shape
        (3, 4)
        """
        self._learn(self._job(self._read(X, reset=True)))
        return self

    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Go on learning from the rows of X, with one round for each `batch_size` of them.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            One sample in each row. NaN is a missing value.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import DictionaryLearner
        >>> DictionaryLearner(n_atoms=3, n_iter=2).partial_fit(np.eye(4)).components_.shape
        (3, 4)
        """
        rows = self._read(X, reset=not hasattr(self, "dictionary_"))
        job = self._job(rows)
        self._learn(job, math.ceil(len(rows) / (self.batch_size or len(rows))))
        return self


class ConvFeatures(_Transformer):
    """Code each sample convolutionally, and pool the magnitudes of its codes over cells.

    Parameters
    ----------
    image_shape : tuple of int, optional
        (H, W) or (H, W, C) for rows that are flattened images. By default rows are 1-D signals.
    filters : str, path, Learned or array_like, optional
        By default `fit` learns them with `learn_filters`, from the next three settings.
    n_filters : int
        How many filters to learn.
    filter_size : int or "auto"
        The side of a filter. "auto" is a quarter of the shorter side, but at least 5, and at most 8
        for images and 32 for signals.
    n_iter : int
        The number of rounds of `fit`.
    lam : float or "auto", optional
        By default the λ that the filters were learned with, or else 0.1. "auto" is the root mean
        square of the data.
    pool : int or "auto"
        The side of a cell. "auto" makes about four cells along each side.
    pooling : {"max", "mean"}
        What a cell reports of each filter.
    max_iter : int, optional
        Passed to `solve`.
    random_state : int, RandomState or None
        Fixes the result.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsecode.estimators import ConvFeatures
    >>> features = ConvFeatures((8, 8), n_iter=2, filter_size="auto", pool="auto", lam="auto")
    >>> features.fit_transform(np.tri(3, 64, 20)).shape
    (3, 256)
    """

    def __init__(
        self,
        image_shape: tuple[int, ...] | None = None,
        filters: DictionaryLike | None = None,
        *,
        n_filters: int = 16,
        filter_size: int | str = 5,
        n_iter: int = 50,
        lam: float | str | None = None,
        pool: int | str = 4,
        pooling: str = "max",
        max_iter: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.image_shape, self.filters, self.lam = image_shape, filters, lam
        self.n_filters, self.filter_size, self.n_iter = n_filters, filter_size, n_iter
        self.pool, self.pooling = pool, pooling
        self.max_iter, self.random_state = max_iter, random_state

    def _images(self, X: Array) -> Array:
        """(n_samples, H, W, C), with H = 1 for signals."""
        given = self.image_shape
        shape = X.shape[1:] if given is None else checks.window(given, "image_shape")
        if math.prod(shape) != X.shape[1] or len(shape) > 3:
            raise ValueError(f"image_shape {shape} must describe X's {X.shape[1]} features")
        return X.reshape(len(X), *((1, *shape) if len(shape) == 1 else shape)[:2], -1)

    @property
    def _ndim(self) -> int:
        return 1 if self.image_shape is None else min(len(self.image_shape), 2)

    def _pool(self, images: Array) -> int:
        if self.pool == "auto":
            return max(round(math.prod(images.shape[1:3]) ** (1 / self._ndim) / _CELLS), 1)
        return checks.count(self.pool, "pool")

    def _lam(self, images: Array) -> Any:
        if self.lam != "auto":
            return self.lam
        return float(np.sqrt(np.nanmean(images**2, dtype=float))) or _LAM

    def _job(self, images: Array) -> Job:
        sides, size = images.shape[3 - self._ndim : 3], self.filter_size
        if size == "auto":
            size = int(np.clip(min(sides) // _CELLS, _SMALLEST_FILTER, _LARGEST_FILTER[self._ndim]))
        shape = [min(checks.count(size, "filter_size"), side) for side in sides]
        data = images.reshape(len(images), *sides, -1)
        lam, seed = _LAM if self.lam is None else self._lam(images), _seed(self.random_state)
        settings = Settings(lam, seed, self.n_iter, min(len(images), _IMAGES_PER_ROUND))
        useful = ~np.isnan(images).all((1, 2, 3))
        data = data[useful] if useful.any() else data
        return filter_job(data, _observed(data), shape, self.n_filters, -1, settings)

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn the filters from the rows of X, unless they were given.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            One sample in each row. NaN is a missing value.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import ConvFeatures
        >>> ConvFeatures(n_filters=2, n_iter=2).fit(np.eye(8)).components_.shape
        (2, 5)
        """
        return self._fit(self._images(self._read(X, reset=True)), None)

    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Go on learning the filters from the rows of X, with one round for each four of them.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            One sample in each row. NaN is a missing value.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        self

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import ConvFeatures
        >>> ConvFeatures(n_filters=2, n_iter=2).partial_fit(np.eye(8)).components_.shape
        (2, 5)
        """
        images = self._images(self._read(X, reset=not hasattr(self, "dictionary_")))
        return self._fit(images, math.ceil(len(images) / _IMAGES_PER_ROUND))

    def _fit(self, images: Array, rounds: int | None) -> Self:
        sides, ndim = images.shape[1:3], self._ndim
        self._pool(images)
        checks.choice(self.pooling, "pooling", ("max", "mean"))
        if self.filters is None:
            self._learn(self._job(images), rounds)
        else:
            self._adopt(self.filters, self._lam(images))
            self.n_iter_ = self.n_iter
            self.__dict__.pop("_state", None)
        bank = shaped_atoms(self.dictionary_, ndim, images.shape[3])
        self._bank = bank[None] if ndim == 1 else bank
        if bank.shape[-2] != images.shape[3] or any(np.greater(self._bank.shape[:2], sides)):
            raise ValueError(f"filters of {bank.shape} do not fit images of {images.shape[1:]}")
        return self

    @property
    def _n_features_out(self) -> int:
        image = self._images(np.empty((1, self.n_features_in_)))
        cells = math.prod(-(-n // self._pool(image)) for n in image.shape[1:3])
        return cells * self._bank.shape[-1]

    def transform(self, X: ArrayLike) -> Array:
        """Code the rows of X, and pool their codes.

        Parameters
        ----------
        X : array_like, shape (n_samples, n_features)
            One sample in each row. NaN is a missing value.

        Returns
        -------
        ndarray, shape (n_samples, cells · n_filters)

        Examples
        --------
        >>> import numpy as np
        >>> from sparsecode.estimators import ConvFeatures
        >>> ConvFeatures(n_filters=2, n_iter=2).fit(np.eye(8)).transform(np.eye(8)).shape
        (8, 4)
        """
        images = self._images(self._read(X, reset=False))
        features = self._features(images, lam := self._present_lam())
        if not features.any() and not np.isnan(images).all():
            problem = ConvBPDN(self._bank, lam, channel_axis=-1)
            warn_of_zero_codes(lam, problem.lam_max(images, observed=_observed(images)))
        return features

    def _features(self, images: Array, lam: float) -> Array:
        operator, pool = FilterBank(self._bank, images.shape[1:3]), self._pool(images)
        checks.choice(self.pooling, "pooling", ("max", "mean"))

        def pooled(codes: NonZeros) -> Array:
            return codes.pooled((pool, pool), self.pooling == "mean").ravel()

        if math.prod(operator.code_shape) <= _EXPLICIT:
            matrix = operator.adjoint(np.eye(operator.n_samples)).reshape(operator.n_samples, -1)
            rows = images.reshape(len(images), -1)
            codes = _codes(MMVBPDN(matrix, lam), rows, matrix.shape[1], self.max_iter)
            maps = codes.reshape(len(images), *operator.shape, -1)
            return np.array([pooled(NonZeros.of_dense(x)) for x in maps])
        # One solve for each sample, or its features would depend on the others in the batch.
        problem = ConvBPDN(self._bank, lam, channel_axis=-1)
        solve = partial(solve_sparsely, problem, options=Options(max_iter=self.max_iter))

        def features(image: Array) -> Array:
            known = _observed(image)
            if known is not None and not known.any():
                return np.zeros(self._n_features_out, image.dtype)
            return pooled(NonZeros.of(solve(image, observed=known).x, operator.shape))

        return np.array(parallel_map(features, list(images)))
