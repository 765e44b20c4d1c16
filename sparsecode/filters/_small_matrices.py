"""Products and inverses of matrices of order 30 to 100, for the group kernels.

At this size BLAS and LAPACK spend most of their time outside their vector loops. Every matrix here
is C-contiguous and padded with zeros to a multiple of `PADDING` in both directions.
"""

from typing import Any

import numpy as np

from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import item, load_register, register_lanes, splat, store

BLOCK = 8  # Rows summed at once: enough independent sums to hide the latency of a multiply-add.
PADDING = 16  # A multiple of BLOCK, and of the lanes of any register.


@piece
def _term(a: Array, at: int, row: Any) -> Any:
    return splat(row, item(a, at)) * row


@piece
def _block_sums(a: Array, at: int, across: int, down: int, b: Array, j: int, terms: range) -> Any:
    """Σ_p a[at + r · across + p · down] · b[p, j:], over p in `terms`, for each r < BLOCK."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(load_register(b, 0), 0)
    for p in terms:
        row, first = load_register(b, p * b.shape[1] + j), at + p * down
        s0 += _term(a, first, row)
        s1 += _term(a, first + across, row)
        s2 += _term(a, first + 2 * across, row)
        s3 += _term(a, first + 3 * across, row)
        s4 += _term(a, first + 4 * across, row)
        s5 += _term(a, first + 5 * across, row)
        s6 += _term(a, first + 6 * across, row)
        s7 += _term(a, first + 7 * across, row)
    return s0, s1, s2, s3, s4, s5, s6, s7


@kernel
def multiply(a: Array, b: Array, rows: int, terms: int, out: Array) -> None:
    """out[:rows] = a[:rows, :terms] @ b[:terms]."""
    for i in range(0, rows, BLOCK):
        for j in range(0, b.shape[1], register_lanes(b)):
            sums = _block_sums(a, i * a.shape[1], a.shape[1], 1, b, j, range(terms))
            for r in range(BLOCK):
                store(out, (i + r) * out.shape[1] + j, sums[r])


@kernel
def upper_gram(x: Array, terms: int, order: int, out: Array) -> None:
    """The upper triangle of out[:order, :order] = x[:terms]ᵀ x[:terms]."""
    width = register_lanes(x)
    for i in range(0, order, BLOCK):
        for j in range(i // width * width, x.shape[1], width):
            sums = _block_sums(x, i, 1, x.shape[1], x, j, range(terms))
            for r in range(BLOCK):
                store(out, (i + r) * out.shape[1] + j, sums[r])


@piece
def _eliminate_block(work: Array, first: int, stop: int, columns: range) -> None:
    """Cholesky's steps for the rows from `first` to `stop`, among themselves."""
    pitch = work.shape[1]
    for i in range(first, stop):
        pivot = item(work, i * pitch + i)
        for p in range(first, i):
            pivot -= item(work, p * pitch + i) ** 2
        scale = 1 / np.sqrt(pivot)
        for j in columns:
            row = load_register(work, i * pitch + j)
            for p in range(first, i):
                row -= _term(work, p * pitch + i, load_register(work, p * pitch + j))
            store(work, i * pitch + j, splat(row, scale) * row)


@kernel
def invert(work: Array, order: int, out: Array) -> None:
    """out = A⁻¹, for the positive definite A whose upper triangle is in work[:order, :order].

    `work` is twice as wide as `out`. With A = L Lᵀ, elimination turns [A, I] into [Lᵀ, L⁻¹],
    and A⁻¹ = L⁻ᵀ L⁻¹.
    """
    half, pitch, width = out.shape[1], work.shape[1], register_lanes(work)
    zero = splat(load_register(work, 0), 0)
    for i in range(order):
        for j in range(half, pitch, width):
            store(work, i * pitch + j, zero)
        work[i, half + i] = 1
    for i in range(0, order, BLOCK):
        columns = range(i // width * width, half + i + BLOCK, width)  # The rest stays zero.
        for j in columns:
            sums = _block_sums(work, i, 1, pitch, work, j, range(max(j - half, 0), i))
            for r in range(BLOCK):
                at = (i + r) * pitch + j
                store(work, at, load_register(work, at) - sums[r])
        _eliminate_block(work, i, min(i + BLOCK, order), columns)
    for i in range(0, order, BLOCK):
        for j in range(0, half, width):
            sums = _block_sums(work, half + i, 1, pitch, work, half + j, range(max(i, j), order))
            for r in range(BLOCK):
                store(out, (i + r) * half + j, sums[r])
