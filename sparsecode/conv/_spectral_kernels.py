"""The steps around the FFTs of a scan. A pair of real blocks is one complex signal."""

import numpy as np

from sparsecode.runtime import simd
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array

STRETCH = 32  # Positions that share a ceiling: whole vectors in either precision.


@kernel
def pair_up(lines: Array, hop: int, pairs: Array) -> None:
    """Cut lines (samples, C) into pairs (count, C, 2 · block), with zeros beyond their end."""
    samples, channels = lines.reshape(-1), lines.shape[1]
    pairs[:] = 0
    for k in range(2 * len(pairs)):
        for channel in range(channels):
            out, own = pairs[k // 2, channel, k % 2 :], samples[k * hop * channels + channel :]
            for i in range(min(pairs.shape[2] // 2, len(lines) - k * hop)):
                out[np.uintp(2 * i)] = own[np.uintp(i * channels)]


@kernel
def multiply(spectra: Array, responses: Array, out: Array) -> None:
    """out[k, m] = Σ_c conj(spectra[k, c]) · responses[m, c], with the parts side by side."""
    for k in range(len(out)):
        for m in range(len(responses)):
            own = out[k, m]
            for channel in range(spectra.shape[1]):
                a, b = spectra[k, channel], responses[m, channel]
                for i in range(len(own) // 2):
                    real = a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1]
                    imaginary = a[2 * i] * b[2 * i + 1] - a[2 * i + 1] * b[2 * i]
                    if channel:
                        real, imaginary = real + own[2 * i], imaginary + own[2 * i + 1]
                    own[2 * i], own[2 * i + 1] = real, imaginary


@kernel
def unpair(conjugates: Array, hop: int, maps: Array) -> Array:
    """From pairs (count, M, 2 · block) to maps (M, samples). Returns each stretch's peak."""
    for k in range(len(conjugates)):
        for m in range(len(maps)):
            pair, first = conjugates[k, m], maps[m, 2 * k * hop :]
            second = first[hop:]
            for i in range(hop):
                first[i], second[i] = pair[2 * i], -pair[2 * i + 1]
    ceilings = np.empty(maps.shape[1] // STRETCH)
    for stretch in range(len(ceilings)):
        peak = simd.splat(maps, 0)
        for at in range(stretch * STRETCH, maps.size, maps.shape[1]):
            for i in range(at, at + STRETCH, simd.lanes(maps)):
                peak = simd.maximum(peak, simd.magnitude(simd.load(maps, i)))
        ceilings[stretch] = simd.largest(peak)
    return ceilings
