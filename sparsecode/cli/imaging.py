"""The part of `recover` that makes an image: from k-space, or from a matrix and a shape."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import sparsecode as sc
from sparsecode.cli.options import Common, about
from sparsecode.io.files import FileError
from sparsecode.io.images.picture import Picture
from sparsecode.io.picture_writing import holds_floats, is_writable, losses, write_picture
from sparsecode.io.signals import Signals, check_suffix, read_signals, write_signals
from sparsecode.runtime.numerics import Array, cast, ratios


def check_target(target: str, shape: tuple[int, ...], is_complex: bool) -> None:
    suffix = Path(target).suffix.lower()
    if is_writable(target):
        # It may lack its library, or be unable to hold such sides.
        losses(target, Picture(np.broadcast_to(np.uint8(0), (1, *(1, *shape)[-2:], 1))))
    else:
        check_suffix(target)
    if suffix in (".npy", ".npz", ".mat") or (holds_floats(target) and len(shape) > 1):
        return
    if len(shape) == 3 or (len(shape) == 1 if is_writable(target) else is_complex):
        kind = "complex " * is_complex
        raise FileError(target, f"cannot hold a {kind}result of shape {shape}; use .npy")


def write_image(target: str, x: Array) -> None:
    """TIFF, FITS and NIfTI get floats. In a PNG or a JPEG, the brightest pixel becomes white."""
    if not is_writable(target):
        write_signals(target, x, Signals(x))
        return
    pixels = (np.abs(x) if np.iscomplexobj(x) else x).reshape(-1, *x.shape[-2:], 1)
    if holds_floats(target):
        write_picture(target, Picture(pixels.astype(np.float32)))
    else:
        write_picture(
            target, Picture(cast(255 * ratios(pixels.clip(0), pixels.max()), np.dtype("u1")))
        )


def _dense(path: str, options: Any) -> Array:
    values = read_signals(path, options, matrix=True).values
    if not isinstance(values, np.ndarray):
        raise FileError(path, "must hold a dense array")
    return values


def _is_centred(strength: Array) -> bool:
    """Whether the strongest sample lies nearer the middle than a corner."""
    peak = np.unravel_index(strength.argmax(), strength.shape)
    offsets = [abs(at / n - 0.5) for at, n in zip(peak, strength.shape, strict=True) if n > 1]
    return bool(np.mean(offsets or [0]) < 0.25)


def read_kspace(
    common: Common, path: str, maps_path: str, maps_variable: str | None, centred: bool | None
) -> tuple[Any, Array, Array]:
    """The operator, its measurements, and where any coil is sensitive."""
    kspace, maps = np.nan_to_num(_dense(path, common.reading), posinf=np.inf, neginf=np.inf), None
    if maps_path != "-":
        reading = replace(
            common.reading, columns=None, variable=maps_variable, flag="--matrix-variable"
        )
        maps = _dense(maps_path, reading)
        if maps.shape != kspace.shape:
            raise FileError(maps_path, f"has shape {maps.shape}, but {path} has {kspace.shape}")
        if kspace.ndim < 3:
            raise FileError(path, "must have an axis of coils; for a single coil, give --maps -")
        if kspace.shape[-1] < min(kspace.shape[:-1]) and _is_per_coil(kspace, -1):  # As in MATLAB.
            kspace, maps = (np.moveaxis(each, -1, 0) for each in (kspace, maps))
    coils = kspace[None] if maps is None else kspace
    strength = np.abs(coils).sum(0)
    if not strength.any():
        raise FileError(path, "holds no measurement: it is zero everywhere")
    centred, mask = _is_centred(strength) if centred is None else centred, strength > 0
    count, layout = f"{len(coils)} coil{'s' * (len(coils) > 1)}", "un" * (not centred) + "centred"
    common.say(f"{path}: {count}, {mask.mean():.0%} of k-space, {layout}")
    if maps is None:
        return sc.operators.Fourier(mask, centred), kspace[mask], np.ones(mask.shape, bool)
    with about(maps_path):
        return sc.operators.Coils(maps, mask, centred), kspace[:, mask], np.asarray(maps.any(0))


def _is_per_coil(kspace: Array, axis: int) -> bool:
    """All coils measure the same frequencies."""
    return bool((kspace.any(axis) == kspace.all(axis)).all())


def recover_image(
    common: Common,
    A: Any,
    b: Array,
    shape: tuple[int, ...],
    prior: str | None,
    loss: str | None,
    **options: Any,
) -> Array:
    functions: dict[str | None, Any] = {"l1": sc.functions.L1(), "poisson": sc.functions.Poisson()}
    chosen = functions.get(prior, prior or "wavelet")
    options |= {"loss": functions.get(loss), "progress": common.progress}
    result = sc.recover(A, b, shape, chosen, **options)
    facts = [f"lam {result.lam:.3g}"]
    facts += [] if result.sigma is None else [f"noise {result.sigma:.3g}"]
    facts += [] if result.gap is None else [f"gap {result.gap:.1e}"]
    common.say(", ".join(facts))
    return result.x
