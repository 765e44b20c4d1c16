"""Joint coding of groups of similar patches, each in the basis of its own principal axes."""

from typing import NamedTuple

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.core.jit import kernel
from sparsecode.core.simd import item, lanes, load, splat, store
from sparsecode.imaging.overlap import Estimate, Overlap

_FAR = 1e12  # Pads the image, so that no patch that crosses its edge is near any other.


class Grouping(NamedTuple):
    extent: tuple[int, int]
    size: int  # Patches in a group.
    stride: int  # Between the patches that get a group.
    window: tuple[int, int]  # The shifts to search; a multiple of 32 across.


@kernel
def _distances(padded: Array, centres: Array, taps: Array, shift: int, out: Array) -> None:
    """out[k, i, j] = the squared distance of patch k from the one at (i, j) of its window."""
    _, rows, columns = out.shape
    for k in range(len(centres)):
        for i in range(rows):
            for j in range(0, columns, lanes(padded)):
                at, squares = centres[k] - shift + i * padded.shape[2] + j, splat(padded, 0)
                for tap in taps:
                    difference = load(padded, at + tap) - splat(
                        padded, item(padded, centres[k] + tap)
                    )
                    squares += difference * difference
                store(out, (k * rows + i) * columns + j, squares)


class Matcher:
    """Finds, for a patch of the guide image, the most similar ones nearby."""

    def __init__(self, guide: Array, grouping: Grouping) -> None:
        self.patches, self.window = Overlap(guide.shape, grouping.extent), grouping.window
        self.lead = [n // 2 for n in self.window]
        planes = np.moveaxis(guide, -1, 0).astype(np.float32, order="C")
        self.padded = np.pad(
            planes, [(0, 0), *zip(self.lead, self.lead, strict=True)], constant_values=_FAR
        )
        self.taps = np.ravel_multi_index(
            tuple(np.indices((len(planes), *self.patches.extent))), self.padded.shape
        ).ravel()
        room = [
            min(n - size + 1, max(lead, 1))
            for n, size, lead in zip(guide.shape, self.patches.extent, self.lead, strict=False)
        ]
        self.size = min(grouping.size, room[0] * room[1])

    def __call__(self, corners: Array) -> Array:
        """The corners (count, size) of each patch's group, which includes the patch itself."""
        width, pitch = self.patches.shape[1], self.padded.shape[2]
        shift = self.lead[0] * pitch + self.lead[1]
        distances = np.empty((len(corners), *self.window), np.float32)
        _distances(
            self.padded,
            corners // width * pitch + corners % width + shift,
            self.taps,
            shift,
            distances,
        )
        distances[:, self.lead[0], self.lead[1]] = -1
        nearest = np.argpartition(distances.reshape(len(corners), -1), self.size - 1)[
            :, : self.size
        ]
        down, across = np.divmod(nearest, self.window[1])
        return corners[:, None] + (down - self.lead[0]) * width + across - self.lead[1]


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


def _per_task(grouping: Grouping) -> int:
    return 12_000 // grouping.size


def wiener(
    noisy: Array, pilot: Array, sigma: float, grouping: Grouping, only: Array | None = None
) -> Array:
    """Shrink each group's coefficients by a² / (a² + σ²), with a their size in the pilot.

    Summed over the pilot's principal axes that is one linear solve, so none is computed. With
    `only`, groups are formed just for the patches that hold a marked pixel.
    """
    match = Matcher(pilot, grouping)
    patches = match.patches

    def estimate(corners: Array) -> Estimate:
        group = match(corners)
        guide, data = patches.gather(pilot, group), patches.gather(noisy, group)
        mean = data.mean(1, keepdims=True)
        guide -= guide.mean(1, keepdims=True)
        data -= mean
        tall = match.size >= patches.size
        gram = _transposed(guide) @ guide if tall else guide @ _transposed(guide)
        ridge = match.size * sigma**2 + 1e-6 * np.trace(gram, axis1=1, axis2=2)[:, None]
        np.einsum("gii->gi", gram)[...] += ridge
        inverse = _inverse(gram)
        if tall:
            data -= ridge[:, None] * (data @ inverse)
        else:
            data = (data @ _transposed(guide)) @ inverse @ guide
        freedom = gram.shape[1] - ridge * np.trace(inverse, axis1=1, axis2=2)[:, None]
        return (
            group,
            data + mean,
            np.broadcast_to((1 + np.maximum(freedom, 0)) ** -0.5, group.shape),
        )

    corners = (
        patches.corners(grouping.stride)
        if only is None
        else patches.touching(only, grouping.stride)
    )
    return patches.average(estimate, corners, _per_task(grouping), pilot)


@kernel
def _inverse(stack: Array) -> Array:
    """The inverses of positive definite matrices (count, n, n), by Gauss–Jordan elimination.

    At this size LAPACK spends most of its time outside its vector loops.
    """
    count, n, _ = stack.shape
    pitch = (n + lanes(stack) - 1) // lanes(stack) * lanes(stack)
    out, work, row = (
        np.empty_like(stack),
        np.zeros((n, pitch), stack.dtype),
        np.empty(pitch, stack.dtype),
    )
    for g in range(count):
        for i in range(n):
            for j in range(n):
                work[i, j] = stack[g, i, j]
        for k in range(n):
            pivot = 1 / work[k, k]
            for j in range(0, pitch, lanes(stack)):
                store(row, j, splat(row, pivot) * load(work, k * pitch + j))
            row[k] = 1 + pivot  # This leaves −factor · pivot in column k.
            for i in range(n):
                factor = splat(row, item(work, i * pitch + k))
                for j in range(0, pitch, lanes(stack)):
                    store(work, i * pitch + j, load(work, i * pitch + j) - factor * load(row, j))
            row[k] = pivot
            for j in range(0, pitch, lanes(stack)):
                store(work, k * pitch + j, load(row, j))
        for i in range(n):
            for j in range(n):
                out[g, i, j] = work[i, j]
    return out


def low_rank(noisy: Array, guide: Array, sigma: float, grouping: Grouping) -> Array:
    """Keep only the principal axes of each group that stand out of the noise: a shared support.

    The singular values shrink by the rule that is optimal for a low-rank matrix in white noise.
    """
    match = Matcher(guide, grouping)
    patches = match.patches
    short, long = sorted((match.size, patches.size))

    def estimate(corners: Array) -> Estimate:
        group = match(corners)
        data = patches.gather(noisy, group)
        mean = data.mean(1, keepdims=True)
        data -= mean
        tall = data if match.size >= patches.size else _transposed(data)
        power, axes = np.linalg.eigh(_transposed(tall) @ tall)
        y2, beta = np.maximum(power / (long * sigma**2), 1e-9), short / long
        gains = np.sqrt(np.maximum((y2 - beta - 1) ** 2 - 4 * beta, 0)) / y2 * (y2 > 1 + beta)
        tall[...] = ((tall @ axes) * gains[:, None].astype(axes.dtype)) @ _transposed(axes)
        return (
            group,
            data + mean,
            np.broadcast_to(1 / (1 + gains.sum(1, keepdims=True)), group.shape),
        )

    return patches.average(estimate, patches.corners(grouping.stride), _per_task(grouping), guide)
