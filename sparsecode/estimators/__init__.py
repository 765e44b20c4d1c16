"""scikit-learn transformers. Needs the extra ``sparsecode[sklearn]``.

They follow scikit-learn's convention of one sample in each row. Dictionaries keep this package's
convention of atoms on the last axis, and ``components_`` has them in rows. NaN is a missing value.
"""

try:
    import sklearn.base  # noqa: F401
except ImportError as error:
    raise ImportError("the estimators need scikit-learn; install sparsecode[sklearn]") from error

from sparsecode.estimators.coders import DictionaryLearner, SparseCoder
from sparsecode.estimators.conv_features import ConvFeatures

__all__ = ["ConvFeatures", "DictionaryLearner", "SparseCoder"]
