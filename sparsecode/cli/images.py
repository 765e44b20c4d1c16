"""The commands that restore or code images."""

import time

import click

from sparsecode.io.files import DEFAULT_LIMIT, check_writable


@click.command()
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@click.option("--sigma", type=float, help="The noise level in pixel values; estimated by default.")
def denoise(source: str, target: str, sigma: float | None) -> None:
    """Remove noise from an image."""
    import sparsecode as sc
    from sparsecode.io.picture_writing import write_picture
    from sparsecode.io.pictures import read_picture

    check_writable(target)
    picture = read_picture(source, DEFAULT_LIMIT)
    pages = [sc.denoise(page, sigma, channel_axis=picture.channel_axis) for page in picture.pages]
    write_picture(target, picture.with_pages(pages))


@click.command()
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT.npz")
@click.option("--lam", type=float, help="The weight of the l1 norm, in pixel values.")
def encode(source: str, target: str, lam: float | None) -> None:
    """Code an image with convolutional filters."""
    from skimage.metrics import peak_signal_noise_ratio

    import sparsecode as sc
    from sparsecode.io.pictures import read_picture

    check_writable(target)
    image, start = read_picture(source, DEFAULT_LIMIT).pixels[0].mean(-1), time.perf_counter()
    codes = sc.encode(image, lam)
    seconds = time.perf_counter() - start
    codes.save(target)
    psnr = peak_signal_noise_ratio(image, codes.reconstruct(), data_range=255)
    click.echo(
        f"sparsity {codes.density:.2%} non-zero, PSNR {psnr:.2f} dB, "
        f"gap {codes.gap:.1e}, time {seconds:.2f} s"
    )
