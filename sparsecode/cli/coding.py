"""The commands that make codes and dictionaries."""

import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from sparsecode.cli.batch import each_file, each_pair, load_dictionary, raise_for
from sparsecode.cli.cluster import Cluster
from sparsecode.cli.options import Common, about, choice, cluster_options, common_options, number
from sparsecode.io.files import FileError, check_writable

if TYPE_CHECKING:
    from sparsecode.cli.media import Media

_shown = partial(click.option, show_default=True)
_POSITIVE = click.FloatRange(min=0, min_open=True)
_FORMS = {(1, None): "a signal", (2, None): "a grey image", (2, -1): "a colour image"}


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="IN... OUT.npz")
@number("--lam", "L", "The l1 weight, for pixel values in [0, 1]; by default the dictionary's.")
@click.option("--dictionary", metavar="NAME", help="Bundled filters, or a file of your own.")
@cluster_options
@common_options
def encode(
    common: Common,
    paths: Sequence[str],
    lam: float | None,
    dictionary: str | None,
    cluster: Cluster,
) -> None:
    """Code an image with convolutional filters, and store the sparse codes.

    \b
    Examples:
      sparsecode encode photo.png codes.npz
      sparsecode encode a.png b.png folder --lam 0.05 --dictionary conv-12x12x32
    """
    import numpy as np

    import sparsecode as sc
    from sparsecode.cli.backups import safeguarded
    from sparsecode.cli.paths import paired, refuse_replacing
    from sparsecode.jobs.encode import ENCODE, filter_bank

    filters = load_dictionary(dictionary, common)

    def work(source: str, target: str) -> None:
        _require_npz(target)
        refuse_replacing(target, source, dictionary or source)
        media = _read_whole(source, common)
        if len(media.items) > 1:
            raise FileError(source, f"holds {len(media.items)} pages or signals; encode takes one")
        if media.alpha is not None:
            warnings.warn(f"{source}: the alpha channel is not coded", stacklevel=1)
        image, white, start = media.items[0], media.white, time.perf_counter()
        with about(source):
            canvas = ENCODE.read(image, media.channel_axis)
            weight = white * (filter_bank(filters, canvas)[1] if lam is None else lam)
            options = {"dictionary": filters, "lam": weight, "progress": common.progress}
            codes = cluster.run(sc.encode, [image], media, **options)
        seconds = time.perf_counter() - start
        with safeguarded(target, source):
            codes.save(target)
        error = max(float(np.nanmean((codes.reconstruct() - image) ** 2, dtype=float)), 1e-300)
        peak = white if white > 1 else float(np.nanmax(image)) - float(np.nanmin(image)) or 1.0
        common.say(
            f"{target}: sparsity {1 - codes.density:.2%} ({codes.coefficients.nnz} non-zero), "
            f"PSNR {20 * np.log10(peak) - 10 * np.log10(error):.2f} dB, "
            f"gap {codes.gap:.1e}, time {seconds:.2f} s"
        )

    with paired(paths, common, ".npz") as pairs:
        each_pair(common, pairs, work)


def _read_whole(source: str, common: Common) -> "Media":
    from sparsecode.cli.media import Media

    media = Media.read(source, common)
    if media.has_voids():
        raise FileError(source, "has pixels without data; fill them first, by sparsecode inpaint")
    return media


def _require_npz(path: str) -> None:
    if not path.lower().endswith(".npz"):
        raise FileError(path, "the name must end in .npz")


@click.command()
@click.argument("sources", nargs=-1, required=True, metavar="INPUT...")
@click.option("-o", "--output", required=True, metavar="OUT.npz", help="The dictionary to write.")
@choice("--kind", "conv patch")
@_shown("--size", type=click.IntRange(min=2), default=8, metavar="N", help="The side of an atom.")
@_shown("--atoms", type=click.IntRange(min=1), default=64, metavar="N")
@_shown("--lam", type=_POSITIVE, default=0.1, metavar="L", help="For pixel values in [0, 1].")
@_shown("--rounds", type=click.IntRange(min=1), default=200, metavar="N")
@_shown("--seed", type=click.IntRange(min=0), default=0, metavar="N")
@click.option("--nonneg", is_flag=True, help="Learn for codes that are non-negative.")
@click.option("--zero-mean", is_flag=True, help="Keep the mean of each filter at zero.")
@click.option("--checkpoint", metavar="FILE", help="Keep the state here; resume if it exists.")
@cluster_options
@common_options
def learn(
    common: Common,
    sources: Sequence[str],
    output: str,
    kind: str,
    size: int,
    atoms: int,
    lam: float,
    rounds: int,
    seed: int,
    zero_mean: bool,
    cluster: Cluster,
    **options: Any,
) -> None:
    """Learn filters or patch atoms from images or signals.

    \b
    Examples:
      sparsecode learn photos/ -o filters.npz
      sparsecode learn photos/*.png -o atoms.npz --kind patch --atoms 256
    """
    import numpy as np

    import sparsecode as sc
    from sparsecode.cli.backups import safeguarded
    from sparsecode.cli.paths import input_files, refuse_replacing
    from sparsecode.filters.patchwise import centred

    if zero_mean and kind != "conv":
        raise click.UsageError("--zero-mean is for filters; patches lose their mean in any case")
    check_writable(output)
    _require_npz(output)
    sources = input_files(sources, common)
    refuse_replacing(output, *sources)
    examples: list[Any] = []
    forms: dict[tuple[int, int | None], str] = {}  # With the first file of each.

    def take(source: str) -> None:
        media, found = _read_whole(source, common), []
        axis, ndim = media.channel_axis, 1 + media.is_image
        for item in media.items:
            values = (item / media.white).astype(np.float32)
            channels = item.shape[-1] if axis else 1
            with about(source):
                count = 400_000 // (len(sources) * len(media.items)) + 1 if kind == "patch" else 1
                patches = sc.extract_patches(values, (size,) * ndim, max_patches=count)
                detail = sc.tikhonov_split(values, channel_axis=axis)[1]
            found.append(detail if kind == "conv" else centred(patches.T, channels)[0])
        forms.setdefault((ndim, axis), source)
        examples.extend(found)

    failures = each_file(common, sources, take)
    raise_for(0 if forms else failures, len(sources))
    (ndim, axis), *others = forms
    if others:
        first = f"{forms[ndim, axis]} is {_FORMS[ndim, axis]}"
        raise FileError(forms[others[0]], f"is {_FORMS[others[0]]}, but {first}")
    options |= {"n_iter": rounds, "seed": seed, "progress": common.progress}
    extent = (size,) * ndim
    with cluster.connected():
        if kind == "conv":
            images = [cluster.spread(example) for example in examples]
            options["zero_mean"] = zero_mean
            learned = sc.learn_filters(images, extent, atoms, lam, channel_axis=axis, **options)
        else:
            rows = np.random.default_rng(seed).permutation(np.concatenate(examples))
            learned = sc.learn_dictionary(cluster.spread(rows, (512, -1)).T, atoms, lam, **options)
    with safeguarded(output, *sources):
        sc.Dictionary(learned.dictionary, kind, lam, extent).save(output)
    common.say(f"wrote {output}: shape {learned.dictionary.shape}, {rounds} rounds")
    raise_for(failures, len(sources))
