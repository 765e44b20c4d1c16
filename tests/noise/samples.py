"""Clean pictures, and noise of known kinds."""

import io

import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
from PIL import Image

GREY = skimage.data.camera()[40:296, 130:386].astype(float)
COLOUR = skimage.data.astronaut()[20:212, 130:322].astype(float)
TIME = np.arange(8000)
TONES = 30 * np.sin(TIME / 9) + 20 * np.sin(TIME / 23)


def axis_of(image):
    return -1 if image.ndim == 3 and image.shape[-1] <= 4 else None


def error(found, clean, axis=None):
    return np.sqrt(np.mean((np.asarray(found, float) - clean) ** 2, axis))


def blurred_noise(rng, shape, width):
    """Of variance 1, and correlated over the first two axes."""
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), width, axes=(0, 1))
    return noise / noise.std()


def red_noise(rng, size, memory):
    noise = scipy.signal.lfilter([1], [1, -memory], rng.standard_normal(size))
    return noise / noise.std()


def jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(image.round().clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def camera_shot(rng, quality=92):
    """A soft scene, as in a full-size crop, and its JPEG with demosaiced photon noise."""
    scene = scipy.ndimage.gaussian_filter(COLOUR, 1.5, axes=(0, 1))
    noise = blurred_noise(rng, scene.shape, 1.0) * np.sqrt(8 + 0.15 * scene)
    return scene, jpeg(scene + noise, quality)


def star_field(rng, peaks, width):
    """A sky of 100 with 64 stars, and where they are."""
    places = tuple(np.indices((8, 8)).reshape(2, -1) * 24 + 12 + rng.integers(-4, 5, (2, 64)))
    points = np.zeros((192, 192))
    points[places] = np.multiply(peaks, 2 * np.pi * width**2)
    return 100 + scipy.ndimage.gaussian_filter(points, width), places


def gain(before, after, clean):
    """By how many dB the error has fallen."""
    return 10 * np.log10(np.nanmean((before - clean) ** 2) / np.nanmean((after - clean) ** 2))


def voice(n):
    """At 8 kHz: harmonics of a gliding pitch, with pauses."""
    t = np.arange(n) / 8000
    phase = 2 * np.pi * np.cumsum(190 + 35 * np.sin(2.3 * t)) / 8000
    return np.sin(7 * t).clip(0) ** 2 * sum(np.sin(k * phase) / k for k in range(1, 14))


def pink_noise(rng, n):
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=n)) / np.arange(n // 2 + 1).clip(1) ** 0.5, n)
    return (noise - noise.mean()) / noise.std()


def hum(rng, n, pitch, harmonics=(1, 2, 3, 5)):
    """With a pitch that wanders as that of the mains does, over a faint hiss."""
    phase = 2 * np.pi * pitch * np.cumsum(1 + 5e-4 * np.sin(np.arange(n) / 9000))
    tones = sum(np.sin(k * phase + k) / k for k in harmonics)
    return tones / tones.std() + 0.15 * rng.normal(size=n)
