"""Simulated instruments. Each takes a picture in [0, 1], and returns its clean and noisy record."""

import io

import numpy as np
import scipy.ndimage as ni
from PIL import Image


def between(rng, low, high):
    """Evenly in the logarithm."""
    return low * (high / low) ** rng.random()


def blurred(values, width):
    return ni.gaussian_filter(values, width, axes=(0, 1))


def filtered(values, gain):
    """By a function of the frequencies down and across, in cycles for each pixel."""
    down, across = np.meshgrid(*map(np.fft.fftfreq, values.shape[:2]), indexing="ij")
    gains = gain(down, across).reshape(down.shape + (1,) * (values.ndim - 2))
    return np.fft.ifft2(np.fft.fft2(values, axes=(0, 1)) * gains, axes=(0, 1)).real


def in_bytes(values, quality=None):
    """As an 8-bit file would hold them; with a `quality`, as a JPEG."""
    whole = (255 * values).round().clip(0, 255).astype(np.uint8)
    if quality:
        file = io.BytesIO()
        Image.fromarray(whole).save(file, "JPEG", quality=int(quality))
        whole = np.array(Image.open(file))
    return whole / 255


def added(clean, noise, rng):
    return clean, clean + between(rng, 0.01, 0.15) * noise / noise.std()


def noiseless(picture, rng):
    return picture, picture


def compressed(picture, rng):
    return picture, in_bytes(picture, rng.uniform(60, 95))


def white(picture, rng):
    return picture, picture + rng.normal(0, between(rng, 0.004, 0.15), picture.shape)


def photons(picture, rng):
    peak = between(rng, 10, 3000)
    return picture, rng.poisson(peak * picture) / peak


def radiograph(picture, rng):
    light = between(rng, 100, 3000) * (picture + 0.05)
    return -np.log(light) / 3, -np.log(rng.poisson(light).clip(1)) / 3


def vignetted(picture, rng):
    """After flat-fielding, the noise is strongest far from the lens's axis."""
    offsets = np.indices(picture.shape[:2]).T / len(picture) - rng.random(2)
    field = 1 + rng.uniform(0.5, 3) * np.sum(offsets**2, axis=-1)
    return added(picture, (rng.normal(size=picture.shape).T * field).T, rng)


def speckle(picture, rng):
    clean, looks = (picture + 0.04) ** 2, between(rng, 1, 30)
    return clean, clean * rng.gamma(looks, 1 / looks, clean.shape)


def stars(picture, rng):
    """From a few to a crowd, in which no pixel shows the bare sky."""
    density = between(rng, 0.003, 1) * (0.2 + blurred(picture, 8))
    points = rng.poisson(density) * (0.3 + rng.pareto(1.5, picture.shape).clip(0, 300))
    clean = blurred(points, between(rng, 0.5, 2))
    return clean, clean + rng.normal(0, between(rng, 0.01, 0.3) * clean.std(), clean.shape)


def blobs(picture, rng):
    """A smooth random scene is Gaussian too, but its white noise shows at the top."""
    clean = blurred(rng.normal(size=picture.shape), between(rng, 1.5, 6))
    return added(clean / clean.std() / 5, rng.normal(size=picture.shape), rng)


def smoothed(picture, rng):
    """Along one axis, as by a slow amplifier, or along both."""
    widths = between(rng, 0.5, 1.6) * rng.permutation([1, rng.choice([0, 1, rng.random()])])
    clean = blurred(picture, widths * rng.integers(2))
    return added(clean, blurred(rng.normal(size=picture.shape), widths), rng)


def scanned(picture, rng):
    """Photon counts through an amplifier that is too slow for the pixel clock."""
    widths = 0, between(rng, 0.45, 1)
    clean, noisy = photons(blurred(picture, 1) ** 2, rng)
    return blurred(clean, widths), blurred(noisy, widths)


def zero_filled(picture, rng):
    limits = rng.uniform(0.2, 0.42, 2) if rng.random() < 0.3 else [rng.uniform(0.2, 0.42)] * 2

    def kept(down, across):
        return (np.abs(down) < limits[0]) & (np.abs(across) < limits[1])

    return added(filtered(picture, kept), filtered(rng.normal(size=picture.shape), kept), rng)


def tomogram(picture, rng):
    width = rng.uniform(0.15, 0.5)

    def soft(down, across):
        return np.exp(-(down**2 + across**2) / width**2)

    noise = filtered(rng.normal(size=picture.shape), lambda *f: soft(*f) * np.hypot(*f) ** 0.5)
    return added(filtered(picture, soft), noise, rng)


def resampled(picture, rng):
    zoom, order = rng.uniform(1.1, 2), rng.choice([1, 3])
    matrix = [1 / zoom, 1 / zoom, 1][: picture.ndim]
    pair = added(picture, rng.normal(size=picture.shape), rng)
    return tuple(ni.affine_transform(each, matrix, order=order, mode="mirror") for each in pair)


def coherent(picture, rng):
    """Oversampled speckle, as intensity, amplitude or decibels: radar, ultrasound and OCT."""
    looks, widths = rng.choice([1, 1, 2, 4]), rng.uniform(0.4, 1.3, 2)
    waves = blurred(rng.normal(size=(*picture.shape, 2 * looks)), widths)
    show = [np.sqrt, np.log, np.abs][rng.integers(3)]
    clean, grain = (blurred(picture, widths) + 0.1) ** 2, np.mean(waves**2, axis=-1)
    if show is np.log:
        return np.log(clean) + np.log(grain).mean(), np.log(clean * grain)
    return show(clean) * show(grain).mean(), show(clean * grain)


def camera(picture, rng):
    """A Bayer sensor, and a processor that smooths colours and flat ground, and then sharpens."""
    balance, peak = (
        np.array([rng.uniform(1.2, 2.3), 1, rng.uniform(1.2, 2.5)]),
        between(rng, 40, 2000),
    )
    colours = np.array([[0, 1], [1, 2]])[tuple(np.indices(picture.shape[:2]) % 2)]
    masks = 1.0 * (colours[..., None] == np.arange(3))
    is_colour = picture.ndim == 3
    light = blurred(np.atleast_3d(picture), 0.6) ** 2.2 * np.ones(3) / balance
    chroma, calming, sharpening = between(rng, 0.7, 3), rng.uniform(0, 1.2), rng.uniform(0, 1)
    saturation, quality = rng.uniform(1.1, 1.7), rng.choice([0, 0, rng.uniform(85, 99)])

    def developed(raw):
        spread = blurred(raw * masks, 0.9) / blurred(masks, 0.9)
        rgb = (spread + blurred(((raw - spread) * masks).sum(-1, keepdims=True), 0.45)) * balance
        rgb += (saturation - 1) * (rgb - rgb.mean(-1, keepdims=True))
        rgb = (rgb.clip(0) + 0.01) ** (1 / 2.2) * 1.14 - 0.14
        luma = rgb.mean(-1, keepdims=True)
        detail = luma - blurred(luma, 1.2)
        activity, expected = blurred(detail**2, 2), calming * 0.1 / peak
        luma_out = luma + detail * ((1 + sharpening) * activity / (activity + expected + 1e-12) - 1)
        rgb = luma_out + blurred(rgb - luma, chroma)
        return rgb if is_colour else rgb.mean(-1)

    raw = rng.normal(rng.poisson(peak * light), 1.0) / peak
    return developed(light).clip(0, 1), in_bytes(developed(raw), quality)


UNCORRELATED = (noiseless,) * 3 + (white, vignetted, photons, radiograph, speckle, stars, blobs)
CORRELATED = (
    compressed,
    smoothed,
    smoothed,
    smoothed,
    zero_filled,
    tomogram,
    resampled,
    coherent,
    camera,
    scanned,
)


def view(picture, rng, grey=0.65, zooms=(1, 1, 1, 1.3, 2)):
    """A random crop of a picture; grey or in colour, and sharp or enlarged."""
    if picture.ndim == 3 and rng.random() < grey:
        picture = picture.mean(-1)
    zoom, side = rng.choice(zooms), int(between(rng, 72, 256))
    corner = [rng.integers(n - int(side / zoom)) for n in picture.shape[:2]]
    channels = picture.shape[2:]
    matrix, offset = [1 / zoom, 1 / zoom, 1][: picture.ndim], [*corner, 0][: picture.ndim]
    crop = ni.affine_transform(picture, matrix, offset, (side, side, *channels), mode="mirror")
    return np.rot90(crop.clip(0, 1), rng.integers(2))
