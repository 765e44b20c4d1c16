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
