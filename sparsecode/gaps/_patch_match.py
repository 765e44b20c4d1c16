"""PatchMatch (Barnes et al., 2009): for each patch that touches a hole, a like one outside it.

An image is (H, W, F), of colours and other features. A patch is named by its top left corner, and
`sources[i, j]` is the corner of the match for the patch at (i, j).
"""

import numpy as np

from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import lanes, load_first, splat, total

SIDE = 9  # Of a patch. A smaller one loses lines; a larger one finds few matches.


@piece
def _distance(image: Array, i: int, j: int, k: int, m: int) -> float:
    _, width, depth = image.shape
    squares, run = splat(image, 0), SIDE * depth
    for row in range(SIDE):
        here, there = ((i + row) * width + j) * depth, ((k + row) * width + m) * depth
        for at in range(0, run, lanes(image)):
            step = load_first(image, here + at, run - at) - load_first(image, there + at, run - at)
            squares += step * step
    return total(squares)


@piece
def _next_random(state: int) -> int:
    """Knuth's linear congruential generator, whose upper bits are the good ones."""
    return state * 6364136223846793005 + 1442695040888963407


@kernel
def search(
    image: Array, targets: Array, usable: Array, sources: Array, reach: int, seed: int
) -> Array:
    """Improve the matches of the `targets` (count, 2), and return their squared distances.

    Each tries the matches of its neighbours, and then random places ever closer to its own.
    """
    (height, width), state = usable.shape, _next_random(seed)
    distances, way = np.empty(len(targets), np.float32), 1 - 2 * (seed & 1)
    for number in range(len(targets)):
        t = number if way > 0 else len(targets) - 1 - number
        i, j = targets[t]
        best, radius, trial = _distance(image, i, j, sources[i, j, 0], sources[i, j, 1]), reach, 0
        while radius >= 1:
            if trial < 2:
                down, across = way * (1 - trial), way * trial
                beside = sources[
                    min(max(i - down, 0), height - 1), min(max(j - across, 0), width - 1)
                ]
                k, m = beside[0] + down, beside[1] + across
            else:
                state = _next_random(state)
                k = sources[i, j, 0] + ((state >> 16) & 0xFFFFF) % (2 * radius + 1) - radius
                m = sources[i, j, 1] + ((state >> 40) & 0xFFFFF) % (2 * radius + 1) - radius
                radius //= 2
            trial += 1
            if 0 <= k < height and 0 <= m < width and usable[k, m]:
                distance = _distance(image, i, j, k, m)
                if distance < best:
                    best, sources[i, j, 0], sources[i, j, 1] = distance, k, m
        distances[t] = best
    return distances


@kernel
def vote(image: Array, targets: Array, sources: Array, weights: Array, taper: Array) -> Array:
    """The weighted sums of the matches, each laid on its target. The weights are a last feature."""
    height, width, depth = image.shape
    sums = np.zeros((height, width, depth + 1), np.float32)
    for t in range(len(targets)):
        i, j = targets[t]
        k, m = sources[i, j]
        for row in range(SIDE):
            for column in range(SIDE):
                weight, to = weights[t] * taper[row, column], sums[i + row, j + column]
                for f in range(depth):
                    to[f] += weight * image[k + row, m + column, f]
                to[depth] += weight
    return sums
