"""The command that removes noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli import batch
from sparsecode.cli.cluster import Cluster
from sparsecode.cli.inpaint import filled
from sparsecode.cli.options import Common, about, choice, cluster_options, common_options, levels
from sparsecode.io.files import FileError

if TYPE_CHECKING:
    from sparsecode.cli.media import Media
    from sparsecode.noise.model import NoiseModel
    from sparsecode.runtime.numerics import Array

_MOST_REPORTS = 4  # For one file. A long stack would otherwise fill the screen.


def _fit(common: Common, media: "Media", index: int, kind: str) -> "NoiseModel":
    """Measure the noise of one item, and say what was found."""
    import sparsecode as sc

    model = sc.fit_noise(media.items[index], channel_axis=media.channel_axis, kind=kind)
    _report(common, media, index, str(model))
    return model


def _report(common: Common, media: "Media", index: int, found: str) -> None:
    count = len(media.items)
    unit = "volume" if media.volume else "page" if media.is_image else "signal"
    if index < _MOST_REPORTS:
        common.say(f"{media.path}{f', {unit} {index + 1}' * (count > 1)}: {found}")
    elif index == _MOST_REPORTS:
        common.say(f"{media.path}: each further {unit} of the {count} is measured likewise")


def _read_beside(common: Common, path: str) -> "Media":
    """A file that tells of the input's noise."""
    from sparsecode.cli.media import Media

    try:
        return Media.read(path, common)
    except FileError:  # One frame can serve a volume. Any other fault is raised again.
        return Media.read(path, replace(common, volume=None, takes_volumes=False))


def _map_for(maps: "Media", media: "Media", index: int) -> "Array":
    """One map serves all pages and all channels."""
    item, levels = media.items[index], maps.items[index % len(maps.items)]
    if media.channel_axis is not None and maps.channel_axis is None:
        levels = levels[..., None]
    pairs = zip(levels.shape[::-1], item.shape[::-1], strict=False)
    fits = levels.ndim <= item.ndim and all(n in (1, wanted) for n, wanted in pairs)
    if not fits or len(maps.items) not in (1, len(media.items)):
        found = f"{len(maps.items)} of shape {maps.items[0].shape}"
        wanted = f"{len(media.items)} of shape {item.shape}"
        raise FileError(maps.path, f"has {found}, but {media.path} has {wanted}")
    return levels


def _fit_reference(common: Common, path: str, kind: str) -> list["NoiseModel"]:
    """One model for an image or a stack, from its first page; one for each column of signals."""
    media = _read_beside(common, path)
    with about(path):
        count = 1 if media.is_image else len(media.items)
        return [_fit(common, media, index, kind) for index in range(count)]


def _applied(common: Common, media: "Media", index: int, model: "NoiseModel") -> "NoiseModel":
    """Say so, if a signal shows that the model's sample was noise alone."""
    from sparsecode.arrays.canvas import Canvas
    from sparsecode.jobs.fit_noise import applied_to

    if media.is_image or len(model.sigma) > 1:
        return model
    applied = applied_to(Canvas.read(media.items[index], "noisy", None), model)
    if applied is not model:
        _report(common, media, index, f"all of the sample is noise: {applied}")
    return applied


@click.command()
@batch.paths_argument
@click.option(
    "--sigma",
    callback=levels,
    metavar="S",
    help="Take the noise for white, of this level in the file's own units; R,G,B gives three.",
)
@click.option(
    "--sigma-map", metavar="FILE", help="The same, with a level for every pixel or sample."
)
@choice(
    "--noise",
    "auto white poisson correlated speckle rician",
    "The kind to measure; auto takes the simplest.",
)
@click.option(
    "--noise-from",
    metavar="FILE",
    help="Measure the noise once, in this file. For a signal, it is best the noise alone.",
)
@click.option("--despike", is_flag=True, help="Also replace hot pixels, spikes and cosmic rays.")
@batch.volume_option("Denoise")
@batch.nodata_option
@click.option("--float", "floats", is_flag=True, help="Do not round the result; keeps dim flux.")
@choice("--quality", "fast best")
@choice("--method", "patches conv tv")
@batch.dictionary_option
@batch.figure_option
@cluster_options
@common_options
def denoise(
    common: Common,
    paths: Sequence[str],
    sigma: Any,
    sigma_map: str | None,
    noise: str,
    noise_from: str | None,
    floats: bool,
    dictionary: str | None,
    figure: str | None,
    cluster: Cluster,
    **options: Any,
) -> None:
    """Remove noise from images, stacks or signals. Missing samples are filled in.

    Samples that the file or --nodata declares to be holes stay so; inpaint fills those.

    \b
    Examples:
      sparsecode denoise photo.jpg clean.jpg
      sparsecode denoise raw_folder clean_folder --quality best
      sparsecode denoise cells.tif clean.tif --volume --despike --float
      sparsecode denoise head.nii.gz clean.nii.gz --volume --noise rician
      sparsecode denoise log.csv clean.csv --columns voltage --sigma 0.2
    """
    import numpy as np

    import sparsecode as sc
    from sparsecode.jobs.uneven import denoise_at
    from sparsecode.noise.uneven import level_at

    if sigma is not None and (noise_from or noise not in ("auto", "white", "rician")):
        raise click.UsageError("--sigma means white noise; drop it, or --noise and --noise-from")
    if sigma_map and (sigma is not None or noise_from or noise not in ("auto", "white")):
        raise click.UsageError(
            "--sigma-map says all; drop it, or --sigma, --noise and --noise-from"
        )
    maps = _read_beside(common, sigma_map) if sigma_map else None
    options.update(dictionary=batch.load_dictionary(dictionary, common), progress=common.progress)
    reference = _fit_reference(common, noise_from, noise) if noise_from else []

    def noise_of(media: "Media", index: int) -> dict[str, Any]:
        if maps:
            return {"sigma": _map_for(maps, media, index)}
        if sigma is not None:
            return {"sigma": sigma, "noise": noise}
        if not reference:
            return {"noise": _fit(common, media, index, noise)}
        if len(reference) not in (1, len(media.items)):
            raise FileError(
                media.path, f"does not have the {len(reference)} signals of {noise_from}"
            )
        return {"noise": _applied(common, media, index, reference[index % len(reference)])}

    def level_in_time(media: "Media", index: int, times: "Array") -> float | None:
        """Of white noise; or None if it is of another kind, on which the times have no bearing."""
        if maps or noise == "rician":
            return None
        if sigma is not None or reference:
            return noise_of(media, index)["noise"].sigma[0] if reference else np.ravel(sigma)[0]
        item = media.items[index]
        level, is_lowered = level_at(times, item)
        if not is_lowered and sc.fit_noise(item, kind=noise).kind != "white":
            return None
        _report(common, media, index, f"white noise, σ ≈ {level:.2g}, at uneven times")
        return level

    def denoised(media: "Media", index: int) -> "Array":
        item, times = media.items[index], media.uneven_times
        if times is None or (level := level_in_time(media, index, times)) is None:
            return cluster.run(sc.denoise, [item], media, **noise_of(media, index), **options)

        def as_if_even(line: "Array") -> "Array":
            return cluster.run(sc.denoise, [line], media, sigma=level, **options)

        return denoise_at(times, item, level, as_if_even, options["despike"])

    def work(media: "Media", index: int) -> "Array":
        clean = denoised(media, index)
        if media.has_voids():
            return clean
        for page in clean if media.volume else [clean]:
            if (gaps := np.isnan(page)).any() and not gaps.all():
                page[...] = filled(cluster, media, page, gaps)
        return clean

    def prepare(media: "Media") -> "Media":
        return media.in_floats() if floats else media

    batch.restore_files(common, paths, figure, work, prepare)
