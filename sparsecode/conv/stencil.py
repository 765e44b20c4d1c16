"""Small real filters applied directly, on every core. A dense matrix is the case of no extent."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsecode.conv import _stencil_kernels as kernels
from sparsecode.conv._list_kernels import Layout
from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime.jit import Kernel
from sparsecode.runtime.numerics import Array, aligned_zeros, plain
from sparsecode.runtime.simd import SHORT, VECTOR_BYTES
from sparsecode.runtime.threads import parallel_map, split


def whole_vectors(count: int, dtype: np.dtype[Any]) -> int:
    """`count` elements, rounded up to fill vectors."""
    lanes = VECTOR_BYTES // dtype.itemsize
    return -(-count // lanes) * lanes


class Stencil:
    """Circular convolution with filters (*extent, C, M), on signals (B, *shape, C) kept flat."""

    def __init__(self, filters: Array, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        *extent, channels, self.n_atoms = filters.shape
        self.dtype, self.shape = dtype, (*shape, channels)
        self.positions = math.prod(shape)
        self.code_shape = (self.positions, self.n_atoms) if shape else (self.n_atoms,)
        self.padded = (*(n + size - 1 for n, size in zip(shape, extent, strict=True)), channels)
        self._taps = np.ravel_multi_index(np.indices(filters.shape[:-1]), self.padded).ravel()
        self._run = channels * math.prod(extent[-1:])
        n_taps, self._pitch = len(self._taps), whole_vectors(self.n_atoms, dtype)
        matrix = np.zeros((n_taps, self._pitch), dtype)
        matrix[:, : self.n_atoms] = filters.reshape(n_taps, -1)
        lanes = whole_vectors(1, dtype)
        self.packed = aligned_zeros((self._pitch // lanes, n_taps, lanes), dtype)
        self.packed[...] = matrix.reshape(n_taps, -1, lanes).swapaxes(0, 1)
        self._atoms = aligned_zeros((self.n_atoms, whole_vectors(n_taps, dtype) + lanes), dtype)
        self._atoms[:, :n_taps] = matrix.T[: self.n_atoms]

    def forward(self, x: Array) -> Array:
        """Dx in the stencil's precision, whichever x has."""
        codes = np.ascontiguousarray(x).reshape(-1, self.n_atoms)
        return self._scatter(kernels.synthesise, len(x), codes)[0]

    def adjoint(self, r: Array, out: Array | None = None) -> Array:
        if out is None:
            out = np.empty((len(r), *self.code_shape), self.dtype)
        self._gather(kernels.analyse, r, out.reshape(-1, self.n_atoms))
        return out

    def peaks_by_position(self, r: Array, one_sided: bool) -> Array:
        out = np.empty(len(r) * self.positions, self.dtype)
        self._gather(kernels.find_peaks, r, out, one_sided)
        return out.reshape(len(r), -1)

    def sweep(
        self, r: Array, v: Array, weights: Array | None, move: kernels.Move
    ) -> tuple[Array, Array]:
        """Run the fused ADMM kernel; return Dz and the kernel's sums."""
        arguments = self.wrap(r), v.reshape(-1, self.n_atoms)
        dz, sums = self._scatter(kernels.sweep, len(r), *arguments, weights, move)
        return dz, np.sum(sums, axis=0)

    def geometry(self, n_signals: int) -> kernels.Geometry:
        *shape, channels = self.shape
        if not shape:  # The batch itself is the one row of positions.
            return kernels.Geometry(np.arange(1), n_signals, channels, self._taps, self._run)
        rows = np.arange(n_signals * math.prod(self.padded[:-2])).reshape(-1, *self.padded[:-2])
        starts = rows[:, *map(slice, shape[:-1])].ravel() * (self.padded[-2] * channels)
        return kernels.Geometry(starts, shape[-1], channels, self._taps, self._run)

    def first_samples(self, positions: Array, n_signals: int) -> Array:
        geometry = self.geometry(n_signals)
        rows, columns = np.divmod(positions, geometry.width)
        return geometry.starts[rows] + columns * geometry.stride

    def layout(self, n_signals: int) -> Layout:
        """For a list of coefficients, on signals as `wrap` has them."""
        return Layout.of(self.geometry(n_signals), self._atoms[:, : len(self._taps)], self.dtype)

    def tasks(self, n_signals: int, most: int | None = None) -> list[slice]:
        return split(n_signals * self.positions, (len(self._taps) + 16) * self._pitch, most=most)

    def band(self, part: slice, geometry: kernels.Geometry, *n_tiles: int) -> kernels.Band:
        tile = aligned_zeros((*n_tiles, kernels.TILE, self._pitch), self.dtype)
        found = np.empty(self.n_atoms, np.intp)
        return kernels.Band(part.start, part.stop, geometry, self.packed, self._atoms, tile, found)

    def _gather(self, kernel: Kernel, r: Array, *arguments: Any) -> None:
        geometry, inputs = self.geometry(len(r)), (self.wrap(r), *arguments)
        parallel_map(lambda part: kernel(self.band(part, geometry), *inputs), self.tasks(len(r)))

    def _scatter(self, kernel: Kernel, n_signals: int, *arguments: Any) -> tuple[Array, list[Any]]:
        """Run a kernel that adds atoms to signals. Tasks that overlap each fill their own copy."""
        geometry = self.geometry(n_signals)
        overlap = self.padded != self.shape
        padded = (np.zeros if overlap else np.empty)(n_signals * math.prod(self.padded), self.dtype)

        def work(part: slice) -> tuple[slice, Array, Any]:
            first, last = self.first_samples(np.array([part.start, part.stop - 1]), n_signals)
            span = slice(first, last + self._taps[-1] + 1)
            out = np.empty_like(padded[span]) if overlap else padded[span]
            out.fill(0)
            return span, out, kernel(self.band(part, geometry), out, first, *arguments)

        # Signals differ in how many atoms they use; small tasks even that out, if they are free.
        outcomes = parallel_map(work, self.tasks(n_signals, None if overlap else 2048))
        if overlap:
            for span, out, _ in outcomes:
                padded[span] += out
        return self.fold(padded, n_signals), [each[2] for each in outcomes]

    def wrap(self, r: Array) -> Array:
        """The signals, flat and continued periodically as far as the filters reach."""
        if len(self.shape) == 1:
            return plain(r, self.dtype).ravel()
        flat = np.empty(len(r) * math.prod(self.padded) + SHORT, self.dtype)
        flat[-SHORT:] = 0
        out = flat[:-SHORT].reshape(-1, *self.padded)
        out[:, *map(slice, self.shape)] = r.reshape(-1, *self.shape)
        for axis, n in enumerate(self.shape[:-1], 1):
            lines = out.swapaxes(0, axis)
            lines[n:] = lines[: len(lines) - n]
        return flat

    def fold(self, flat: Array, n_signals: int) -> Array:
        """The adjoint of `wrap`. It changes `flat`."""
        padded = flat[: n_signals * math.prod(self.padded)].reshape(-1, *self.padded)
        for axis, n in enumerate(self.shape[:-1], 1):
            lines = padded.swapaxes(0, axis)
            lines[: len(lines) - n] += lines[n:]
            padded = lines[:n].swapaxes(0, axis)
        return np.ascontiguousarray(padded).reshape(n_signals, -1)


class Stencilled(Synthesis):
    """A dictionary that declares the capability for the fused kernels."""

    def __init__(self, filters: Array, shape: tuple[int, ...]) -> None:
        self.filters, self.shape, self.dtype = filters, shape, filters.dtype
        self.n_samples = math.prod(shape) * filters.shape[-2]
        self._cache: dict[tuple[Any, np.dtype[Any]], Any] = {}

    @abstractmethod
    def stencil(self, n_signals: int, dtype: np.dtype[Any]) -> Stencil | None:
        """The stencil, where that is the fastest way."""

    def _prepared(self, build: Callable[..., Any], dtype: np.dtype[Any]) -> Any:
        """build(filters, shape, dtype), done once for each precision."""
        if (build, dtype) not in self._cache:
            self._cache[build, dtype] = build(self.filters, self.shape, dtype)
        return self._cache[build, dtype]

    def peaks(self, r: Array, one_sided: bool) -> Array:
        stencil = self.stencil(len(r), r.dtype)
        if not stencil:
            return super().peaks(r, one_sided)
        return stencil.peaks_by_position(r, one_sided).max(1)
