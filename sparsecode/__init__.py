"""Fast, certified sparse coding for signals and images."""

import lazy_loader

from sparsecode.core import old_pickles as _old_pickles

__version__ = "0.1.0"

# The names are listed in __init__.pyi. Loading them on demand keeps `--help` free of Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_old_pickles.install()
