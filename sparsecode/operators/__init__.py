"""Matrix-free linear operators for inverse problems.

Each is a SciPy `LinearOperator` on flattened arrays, so ``A @ B`` composes them and ``A.H`` is
the adjoint. A product has the precision of the vector that it is given. The operators, and their
compositions, tell the solvers their norm and any cheap linear solve. `Operator` says what one of
your own needs; those of PyLops work as they are.

Examples
--------
>>> import numpy as np, sparsecode as sc
>>> mask = np.random.default_rng(0).random((32, 32)) < 0.3
>>> A = sc.operators.Fourier(mask) @ sc.operators.Wavelet(mask.shape, "haar")
>>> A.shape == (mask.sum(), 1024)
True
"""

from sparsecode.operators.coils import Coils
from sparsecode.operators.convolution import Convolution
from sparsecode.operators.differences import Gradient
from sparsecode.operators.protocol import Operator
from sparsecode.operators.side_by_side import SideBySide
from sparsecode.operators.transforms import DCT, Fourier, Hadamard, Restriction
from sparsecode.operators.wavelets import Wavelet

__all__ = ["DCT", "Coils", "Convolution", "Fourier", "Gradient", "Hadamard", "Operator"]
__all__ += ["Restriction", "SideBySide", "Wavelet"]
