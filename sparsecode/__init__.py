"""Fast sparse coding for signals and images.

Start with `denoise`, `inpaint`, `deblur` or `declip` to restore data. `BPDN` and `ConvBPDN` find
sparse codes, and `learn_dictionary` and `learn_filters` learn the atoms for them.
"""

import lazy_loader

from sparsecode.core import old_pickles as _old_pickles
from sparsecode.runtime import late_import as _late_import

__version__ = "0.2.0"

# The names are listed in __init__.pyi. Loading them on demand keeps `--help` free of Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_old_pickles.install()
_late_import.allow_late_imports()
