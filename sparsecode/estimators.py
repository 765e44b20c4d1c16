"""scikit-learn transformers. Needs the extra ``sparsecode[sklearn]``.

They follow scikit-learn's convention of one sample in each row. Dictionaries keep this package's
convention of atoms on the last axis.
"""

import math
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.conv.bpdn import ConvBPDN, solve_sparsely
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.core.stopping import Options
from sparsecode.core.threads import parallel_map
from sparsecode.dense.bpdn import MMVBPDN
from sparsecode.dictionaries.dct import dct_dictionary
from sparsecode.dictionaries.stored import Dictionary, DictionaryLike, as_dictionary, shaped_atoms
from sparsecode.features.non_zeros import NonZeros
from sparsecode.learn.learners import learn_dictionary, learn_filters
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
_EXPLICIT = 2048  # Up to this many shifted filters, the exact dense solver is the faster.


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    dictionary_: Dictionary
    lam_: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _read(self, X: Any, *, reset: bool) -> Array:
        if not reset:
            check_is_fitted(self)
        return validate_data(self, X, dtype=_FLOATS, reset=reset)

    def _adopt(self, dictionary: Any, lam: float | None) -> None:
        self.dictionary_ = as_dictionary(dictionary)
        learned = _LAM if self.dictionary_.lam is None else self.dictionary_.lam
        self.lam_ = learned if lam is None else checks.at_least(lam, "lam")


def _seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


class _Coder(_Transformer):
    nonneg: bool
    max_iter: int | None

    @property
    def _n_features_out(self) -> int:
        return self.dictionary_.shape[-1]

    def transform(self, X: ArrayLike) -> Array:
        """Return the codes, of shape (n_samples, n_atoms)."""
        signals = self._read(X, reset=False).T
        problem = MMVBPDN(self.dictionary_, self.lam_, nonneg=self.nonneg)
        codes = problem.solve(signals, max_iter=self.max_iter).x.T
        if not codes.any():
            warn_of_zero_codes(self.lam_, problem.lam_max(signals))
        return codes

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Return the samples that these codes stand for."""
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
        """Check the dictionary against X; nothing is learned."""
        n_features = self._read(X, reset=True).shape[1]
        dictionary = dct_dictionary([n_features]) if self.dictionary is None else self.dictionary
        self._adopt(dictionary, self.lam)
        if self.dictionary_.shape[:-1] != (n_features,):
            raise ValueError(
                f"dictionary must have shape ({n_features}, n_atoms), got {self.dictionary_.shape}"
            )
        self.n_iter_ = 1
        return self


class DictionaryLearner(_Coder):
    """Learn a dictionary with `learn_dictionary`, and code with it at the same λ.

    `n_atoms` defaults to the number of features. `nonneg` and `max_iter` concern `transform`,
    as in `SparseCoder`. After `fit`, the atoms are in ``dictionary_`` and the course of the
    learning in ``history_``.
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

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn the dictionary from the rows of X."""
        signals = self._read(X, reset=True).T
        n_atoms = len(signals) if self.n_atoms is None else self.n_atoms
        options = {name: getattr(self, name) for name in ("n_iter", "batch_size", "nonneg_atoms")}
        seed = _seed(self.random_state)
        learned = learn_dictionary(signals, n_atoms, self.lam, seed=seed, **options)
        self._adopt(learned, self.lam)
        self.history_, self.n_iter_ = learned.history, self.n_iter
        return self


class ConvFeatures(_Transformer):
    """Code each sample convolutionally, and pool the magnitudes of its codes over cells.

    Parameters
    ----------
    image_shape : tuple of int, optional
        (H, W) or (H, W, C) for rows that are flattened images. By default rows are 1-D signals.
    filters : str, path, Learned or array_like, optional
        By default `fit` learns them with `learn_filters`, from the next three settings.
    n_filters, filter_size, n_iter : int
    lam : float, optional
        By default the λ that the filters were learned with, or else 0.1.
    pool : int
        The side of a cell.
    pooling : {"max", "mean"}
    max_iter : int, optional
        Passed to `solve`.
    random_state : int, RandomState or None
    """

    def __init__(
        self,
        image_shape: tuple[int, ...] | None = None,
        filters: DictionaryLike | None = None,
        *,
        n_filters: int = 16,
        filter_size: int = 5,
        n_iter: int = 50,
        lam: float | None = None,
        pool: int = 4,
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

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn the filters from the rows of X, unless they were given."""
        images, filters = self._images(self._read(X, reset=True)), self.filters
        sides, pool = images.shape[1:3], checks.count(self.pool, "pool")
        checks.choice(self.pooling, "pooling", ("max", "mean"))
        ndim = 1 if self.image_shape is None else min(len(self.image_shape), 2)
        if filters is None:
            shape = [min(checks.count(self.filter_size, "filter_size"), n) for n in sides[-ndim:]]
            data = images.reshape(len(images), *images.shape[3 - ndim :])
            lam, seed = _LAM if self.lam is None else self.lam, _seed(self.random_state)
            options: Any = {"n_iter": self.n_iter, "batch_size": min(len(images), 4), "seed": seed}
            filters = learn_filters(data, shape, self.n_filters, lam, channel_axis=-1, **options)
        self._adopt(filters, self.lam)
        bank = shaped_atoms(self.dictionary_, ndim, images.shape[3])
        self._bank, self.n_iter_ = bank[None] if ndim == 1 else bank, self.n_iter
        if bank.shape[-2] != images.shape[3] or any(np.greater(self._bank.shape[:2], sides)):
            raise ValueError(f"filters of {bank.shape} do not fit images of {images.shape[1:]}")
        self._n_features_out = math.prod(-(-n // pool) for n in sides) * bank.shape[-1]
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Return the pooled features, of shape (n_samples, cells · n_filters)."""
        images = self._images(self._read(X, reset=False))
        features = self._features(images)
        if not features.any():
            problem = ConvBPDN(self._bank, self.lam_, channel_axis=-1)
            warn_of_zero_codes(self.lam_, problem.lam_max(images))
        return features

    def _features(self, images: Array) -> Array:
        operator = FilterBank(self._bank, images.shape[1:3])

        def pooled(codes: NonZeros) -> Array:
            return codes.pooled((self.pool, self.pool), self.pooling == "mean").ravel()

        if math.prod(operator.code_shape) <= _EXPLICIT:
            matrix = operator.adjoint(np.eye(operator.n_samples)).reshape(operator.n_samples, -1)
            columns = images.reshape(len(images), -1).T
            codes = MMVBPDN(matrix, self.lam_).solve(columns, max_iter=self.max_iter).x.T
            maps = codes.reshape(len(images), *operator.shape, -1)
            return np.array([pooled(NonZeros.of_dense(x)) for x in maps])
        # One solve for each sample, or its features would depend on the others in the batch.
        problem = ConvBPDN(self._bank, self.lam_, channel_axis=-1)
        solve = partial(solve_sparsely, problem, options=Options(max_iter=self.max_iter))

        def features(image: Array) -> Array:
            return pooled(NonZeros.of(solve(image).x, operator.shape))

        return np.array(parallel_map(features, list(images)))
