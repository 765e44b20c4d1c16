"""The codes of one tile, and the certificate of an image that was coded in tiles."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsecode.arrays.tiling import Tile, Tiling
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.sparse import add_filters
from sparsecode.core import checks
from sparsecode.core.stepper import Certificate
from sparsecode.features.non_zeros import NonZeros
from sparsecode.functions.term import Ray
from sparsecode.model.certificate import best_bound
from sparsecode.runtime.lazy import Window
from sparsecode.runtime.numerics import Array, double, inner, ratio

_CERTIFICATE_MEMORY = 2 * 10**8  # Bytes. The joined codes and images are in memory beside it.


class TileCodes(NamedTuple):
    """What a tile contributes."""

    core: Window
    codes: NonZeros
    dual: Array
    detail: Array  # NaN where the image is missing. The dual is zero there.
    objective: float  # This and the gap belong to the tile's whole window.
    gap: float

    def without_images(self) -> "TileCodes":
        return self._replace(dual=np.zeros(0), detail=np.zeros(0))

    def positions(self) -> tuple[Array, Array]:
        """The row and the column of each non-zero, in the image."""
        top, left = (np.int64(span.start) for span in self.core)
        return self.codes.rows + top, self.codes.columns + left


def joined_non_zeros(parts: Iterable[TileCodes], width: int) -> tuple[Array, ...]:
    """Positions, atoms and values."""
    entries = []
    for part in parts:
        rows, columns = part.positions()
        entries.append((rows * width + columns, part.codes.atoms, part.codes.values))
    return tuple(map(np.concatenate, zip(*entries, strict=True)))


def joined_codes(parts: Any, shape: tuple[int, ...]) -> scipy.sparse.csr_array:
    positions, atoms, values = joined_non_zeros(parts, shape[1])
    size = shape[0] * shape[1], parts[0].codes.shape[2]
    return scipy.sparse.csr_array((values, (positions, atoms)), size)


class GapSums(NamedTuple):
    """For codes x, the joined dual point θ and the detail s, over some of the pixels."""

    alignment: float = 0.0  # ⟨θ, s⟩
    size: float = 0.0  # ‖θ‖²
    peak: float = 0.0  # ‖Dᵀθ‖∞
    misfit: float = 0.0  # ‖s − Dx‖²
    l1: float = 0.0  # ‖x‖₁

    @classmethod
    def of_dual(cls, filters: Array, tile: Tile, theta: Array, detail: Array) -> "GapSums":
        """From θ on the tile's window, and the detail on its core."""
        theta = double(theta)
        bank, signal = FilterBank(filters, theta.shape[:2]), theta.reshape(1, -1)
        stencil = bank.stencil(1, signal.dtype)
        c = stencil.peaks_by_position(signal, False) if stencil else bank.adjoint(signal)
        peak, core = checks.peak(c.reshape(*theta.shape[:2], -1)[tile.inner]), theta[tile.inner]
        return cls(inner(core, _known(detail)), inner(core, core), peak)

    @classmethod
    def of_tile(
        cls, filters: Array, shape: Any, tile: Tile, theta: Array, own: TileCodes, *near: TileCodes
    ) -> "GapSums":
        """`near` are all the tiles whose filters reach into this one, itself included."""
        residual, entries = np.zeros(theta.shape, own.detail.dtype), []
        residual[tile.inner] = own.detail
        for part in near:
            rows, columns = (
                (at - core.start + inside.start) % n
                for at, core, inside, n in zip(
                    part.positions(), tile.core, tile.inner, shape, strict=True
                )
            )
            kept = (rows < tile.inner[0].stop) & (columns < tile.inner[1].stop)
            positions = rows * theta.shape[1] + columns
            entries.append((positions[kept], part.codes.atoms[kept], part.codes.values[kept]))
        positions, atoms, values = map(np.concatenate, zip(*entries, strict=True))
        size = residual[..., 0].size, filters.shape[-1]
        add_filters(scipy.sparse.csr_array((-values, (positions, atoms)), size), filters, residual)
        sums = cls.of_dual(filters, tile, theta, own.detail)
        return sums._replace(misfit=_squares(residual[tile.inner]), l1=_l1(own.codes.values))

    @classmethod
    def figures(cls, lam: float, *parts: "GapSums") -> tuple[float, float]:
        """The objective and the gap of the whole image."""
        total = cls(*np.sum(parts, 0).tolist())._replace(peak=max(part.peak for part in parts))
        objective = 0.5 * total.misfit + lam * total.l1
        rays = [Ray(quadratic=total.size)], [Ray(limit=ratio(lam, total.peak))]
        bound, nothing = best_bound(np.array([total.alignment]), *rays), np.zeros(0)
        certificate = Certificate(nothing, nothing, objective, bound and float(bound.value[0]))
        return objective, certificate.gap or 0.0


def _known(values: Array) -> Array:
    """In double precision, with zeros where the image is missing."""
    return double(np.where(np.isnan(values), 0, values))


def _squares(image: Array) -> float:
    return sum(inner(row, row) for row in map(_known, image))


def _l1(values: Array) -> float:
    return float(np.abs(values).sum(dtype=float))


def certify(filters: Array, lam: float, x: Any, theta: Array, detail: Array) -> tuple[float, float]:
    """The objective and the gap of joined codes in memory. `detail` is used up."""
    bytes_each = 8 * (filters.shape[-1] + 8 * theta.shape[2])
    bands = Tiling.plan(theta, bytes_each, max(filters.shape[:2]), 1, _CERTIFICATE_MEMORY)
    wrapped = bands.wrapped(theta)
    sums = [
        GapSums.of_dual(filters, tile, wrapped[tile.outer], detail[tile.core])
        for tile in bands.tiles(wrap=True)
    ]
    add_filters(-x, filters, detail)
    return GapSums.figures(lam, *sums, GapSums(misfit=_squares(detail), l1=_l1(x.data)))
