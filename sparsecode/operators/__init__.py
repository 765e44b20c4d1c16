"""Matrix-free linear operators for compressed sensing.

Each is a SciPy `LinearOperator` on flattened arrays, so ``A @ B`` composes them and ``A.H`` is
the adjoint. All have orthonormal rows, and so has any chain of a sampling operator and a basis,
which lets the solvers project without a linear solve. `Operator` says what one of your own needs.

Examples
--------
>>> import numpy as np, sparsecode as sc
>>> mask = np.random.default_rng(0).random((32, 32)) < 0.3
>>> A = sc.operators.Fourier(mask) @ sc.operators.Wavelet(mask.shape, "haar")
>>> A.shape == (mask.sum(), 1024)
True
"""

from sparsecode.operators.protocol import Operator
from sparsecode.operators.transforms import DCT, Fourier, Restriction, Wavelet

__all__ = ["DCT", "Fourier", "Operator", "Restriction", "Wavelet"]
