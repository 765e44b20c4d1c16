"""The commands that make codes and dictionaries."""

import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from sparsecode.cli.batch import load_dictionary
from sparsecode.cli.cluster import Cluster
from sparsecode.cli.options import Common, about, choice, cluster_options, common_options, number
from sparsecode.io.files import FileError, check_writable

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
    from sparsecode.cli.media import Media, pair_up, refuse_replacing
    from sparsecode.tiles.canvas import white_of

    filters = load_dictionary(dictionary, common)
    for source, target in pair_up(paths, ".npz"):
        _require_npz(target)
        refuse_replacing(target, source, dictionary or source)
        media = Media.read(source, common)
        if len(media.items) > 1:
            raise FileError(source, f"holds {len(media.items)} pages or signals; encode takes one")
        if getattr(media.source, "alpha", None) is not None:
            warnings.warn(f"{source}: the alpha channel is not coded", stacklevel=1)
        image, start = media.items[0], time.perf_counter()
        white = white_of(image.dtype)
        with about(source):
            options = {"dictionary": filters, "lam": lam and lam * white}
            codes = cluster.run(sc.encode, [image], media, progress=common.progress, **options)
        seconds = time.perf_counter() - start
        codes.save(target)
        error = max(float(np.mean((codes.reconstruct() - image) ** 2, dtype=float)), 1e-300)
        peak = white if white > 1 else float(np.ptp(image.astype(float))) or 1.0
        common.say(
            f"{target}: sparsity {1 - codes.density:.2%} ({codes.coefficients.nnz} non-zero), "
            f"PSNR {20 * np.log10(peak) - 10 * np.log10(error):.2f} dB, "
            f"gap {codes.gap:.1e}, time {seconds:.2f} s"
        )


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
    cluster: Cluster,
    **options: Any,
) -> None:
    """Learn filters or patch atoms from images or signals.

    \b
    Examples:
      sparsecode learn photos/*.png -o filters.npz
      sparsecode learn photos/*.png -o atoms.npz --kind patch --atoms 256
    """
    import numpy as np

    import sparsecode as sc
    from sparsecode.cli.media import Media, refuse_replacing
    from sparsecode.restore.patchwise import centred
    from sparsecode.tiles.canvas import white_of

    check_writable(output)
    _require_npz(output)
    refuse_replacing(output, *sources)
    examples, forms = [], []
    for source in sources:
        media = Media.read(source, common)
        axis, ndim = media.channel_axis, 1 + media.is_image
        forms.append((ndim, axis))
        if forms[-1] != forms[0]:
            found, wanted = _FORMS[forms[-1]], _FORMS[forms[0]]
            raise FileError(source, f"is {found}, but {sources[0]} is {wanted}")
        for item in media.items:
            values = (item / white_of(item.dtype)).astype(np.float32)
            with about(source):
                count = 400_000 // (len(sources) * len(media.items)) + 1 if kind == "patch" else 1
                patches = sc.extract_patches(values, (size,) * ndim, max_patches=count)
                detail = sc.tikhonov_split(values, channel_axis=axis)[1]
            channels = item.shape[-1] if axis else 1
            examples.append(detail if kind == "conv" else centred(patches.T, channels)[0])
    options |= {"n_iter": rounds, "seed": seed, "progress": common.progress}
    extent = (size,) * ndim
    with cluster.connected():
        if kind == "conv":
            images = [cluster.spread(example) for example in examples]
            learned = sc.learn_filters(images, extent, atoms, lam, channel_axis=axis, **options)
        else:
            rows = np.random.default_rng(seed).permutation(np.concatenate(examples))
            learned = sc.learn_dictionary(cluster.spread(rows, (512, -1)).T, atoms, lam, **options)
    sc.Dictionary(learned.dictionary, kind, lam, extent).save(output)
    common.say(f"wrote {output}: shape {learned.dictionary.shape}, {rounds} rounds")
