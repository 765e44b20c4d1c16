"""Fit the weights of sparsecode/noise/grain.py, and rewrite grain_weights.npz beside it.

    python -m benchmarks.grain_weights PICTURES SHOTS

PICTURES is a folder of clean photographs, at least 256 pixels on a side. SHOTS holds real noisy
ones, `*_real.*`, each with the mean of many shots, `*_mean.*`. Crops of the first go through
simulated instruments. Every crop is denoised with its grain taken for texture, and for noise at
several margins. The weights are those that gain the most decibels. It takes about 40 minutes.
"""

import argparse
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.ndimage
import scipy.optimize
from imageio.v3 import imread
from scipy.special import expit

import sparsecode as sc
from benchmarks import instruments
from sparsecode.noise import grain

INSTRUMENTS = instruments.UNCORRELATED + instruments.CORRELATED
HISSING = instruments.smoothed, instruments.smoothed, instruments.tomogram, instruments.noiseless
GREY = "scanned", "stars", "speckle", "coherent", "tomogram", "zero_filled"
FIRMNESS = np.array([0, 1, 2, 3]) / 3  # From the least margin to the greatest, in the logarithm.
UNSEEN = 1e-4  # An error 40 dB below the picture's range is as good as none.
# The weights of a real crop against a simulated one. No simulation has a camera's own margin.
REAL, REAL_FOR_MARGIN = 10.0, 20.0
ERASURE = 2.0  # To erase a texture is this much worse than to leave as many decibels of noise.
NEEDLESS = 0.3  # Decibels. What it costs to call a noise correlated that is not.
# Each network is the mean of a few, with so many units each, and a ridge on their weights. The
# last two were chosen on pictures that were left out in turn.
MEMBERS, UNITS, RIDGE = 4, 24, 8.0


@cache
def read(path):
    return imread(path) / 255


def simulated(paths, number):
    rng, instrument = np.random.default_rng(number), INSTRUMENTS[number % len(INSTRUMENTS)]
    picture = instruments.view(read(paths[rng.integers(len(paths))]), rng)
    if instrument.__name__ in GREY and picture.ndim == 3:
        picture = picture.mean(-1)
    clean, noisy = instrument(picture, rng)
    if rng.random() < (0.7 if noisy.ndim == 3 else 0.3) and np.abs(noisy - 0.5).max() < 0.8:
        rounded = instruments.in_bytes(noisy)
        clean, noisy = rounded if clean is noisy else clean.clip(0, 1), rounded
    return clean, noisy, instrument in instruments.CORRELATED, 1.0


def over_hiss(paths, number):
    """Correlated noise, or none, on a sharp scene; and under it a little white noise."""
    rng, instrument = np.random.default_rng([1, number]), HISSING[number % len(HISSING)]
    picture = instruments.view(read(paths[rng.integers(len(paths))]), rng, grey=0.5, zooms=[1])
    clean, noisy = instrument(picture, rng)
    level = instruments.between(rng, 0.03, 0.4) * (np.std(noisy - clean) or 0.04)
    return clean, rng.normal(noisy, level), instrument in instruments.CORRELATED, 1.0


def rough(paths, number):
    """A surface such as sand or cloth: Gaussian too, but its spectrum falls as a scene's does."""
    rng = np.random.default_rng([2, number])
    picture = instruments.view(read(paths[rng.integers(len(paths))]), rng, grey=0.8, zooms=[1, 2])
    slope, corner, lens, stretch = rng.uniform([0.4, 0.02, 0.45, 0.7], [1.2, 0.12, 1.0, 1.4])

    light = rng.normal(size=2) * rng.choice([0, 4])  # From the side, it shows the slopes.

    def spectrum(down, across):
        squares = (stretch * down) ** 2 + (across / stretch) ** 2
        shading = 1 + 1j * (light[0] * down + light[1] * across)
        return shading * (squares + corner**2) ** (-slope / 2) * np.exp(-squares / lens**2)

    relief = instruments.filtered(rng.normal(size=picture.shape[:2]), spectrum)
    relief *= rng.uniform(0.06, 0.25) / relief.std()
    clean = ((instruments.blurred(picture, 3) + 0.15).T * np.exp(relief.T)).T / 1.5
    if number % 2:
        return clean, rng.normal(clean, instruments.between(rng, 0.005, 0.05)), False, 1.0
    return instruments.in_bytes(clean), instruments.in_bytes(clean), False, 1.0


def volume(paths, number):
    """A drifting picture, solid shapes or a glow; under noise that is mostly correlated."""
    rng = np.random.default_rng([3, number])
    depth, side = rng.integers([10, 48], [24, 80])
    picture = instruments.view(read(paths[rng.integers(len(paths))]), rng, grey=1)
    drift = np.c_[rng.normal(0, 1, 2), np.eye(2)]
    places = np.tensordot(drift, np.indices((depth, side, side)), 1)
    film = scipy.ndimage.map_coordinates(picture, places, order=1, mode="mirror")
    glow = scipy.ndimage.gaussian_filter(rng.normal(size=film.shape), rng.uniform(2, 8))
    glow = (glow - np.quantile(glow, rng.uniform(0.3, 0.9))).clip(0) / glow.std()
    scene = [film, glow / 3, (glow > 0) * (0.3 + rng.random() * film)][number % 3]
    clean = scipy.ndimage.gaussian_filter(scene, rng.uniform(0, 1))
    smeared = np.array([(0, 0, 0), (0, 0, 1), (0, 1, 1), (0, 1, 1), (1, 1, 1)][number % 5])
    noise = scipy.ndimage.gaussian_filter(
        rng.normal(size=film.shape), rng.uniform(0.5, 1.2) * smeared
    )
    return *instruments.added(clean, noise, rng), bool(smeared.any()), 1.0


def shot(paths, rng, side):
    """A crop of a mean and of its shot. Uncompressed ones teach more, so they come more often."""
    odds = [4 if path.suffix == ".png" else 1 for path in paths]
    path = paths[rng.choice(len(paths), p=np.divide(odds, sum(odds)))]
    pair = [read(path.with_name(path.name.replace("_real", "_mean"))), read(path)]
    top, left = rng.integers(np.subtract(pair[0].shape[:2], side))
    return [each[top : top + side, left : left + side] for each in pair]


def real(paths, number):
    rng = np.random.default_rng(number)
    return *shot(paths, rng, rng.integers(160, 360)), True, REAL


def transplanted(paths, number):
    """A camera's noise on another scene, which is as soft as a photograph at its full size."""
    rng, (pictures, shots) = np.random.default_rng(number), paths
    picture = read(pictures[rng.integers(len(pictures))])
    clean = instruments.view(picture, rng, grey=0.15, zooms=(1.7, 2.5, 3.5))
    shots = [path for path in shots if path.suffix == ".png" and read(path).ndim == 3]
    mean, noisy = shot(shots, rng, len(clean))
    noise = instruments.between(rng, 0.7, 1.5) * (noisy - mean)
    light = instruments.blurred(np.atleast_3d(clean).mean(2, keepdims=True), 2)
    noise *= np.interp(light, [0, 0.35, 1], [rng.uniform(0.3, 1), 1.2, 0.6])  # As after a gamma.
    noisy = instruments.in_bytes(clean + (noise if clean.ndim == 3 else noise.mean(-1)))
    return clean, noisy, True, 1.0


def trial(source, paths, number):
    """Its measures, its gain at each margin, its label and its weight."""
    clean, noisy, is_correlated, weight = source(paths, number)
    axis, spread = -1 if noisy.shape[-1] == 3 else None, np.ptp(np.quantile(clean, [0.005, 0.995]))

    def model(odds, margin):
        with patch.object(grain, "weigh", return_value=grain.Verdict(odds, margin)) as weigh:
            return sc.fit_noise(noisy, channel_axis=axis), weigh.call_args_list

    def decibels(noise):
        error = np.mean((sc.denoise(noisy, noise=noise, channel_axis=axis) - clean) ** 2)
        return -10 * np.log10(error + UNSEEN * spread**2)

    sc.set_num_threads(1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        plain, calls = model(-np.inf, 1.0)
        if not calls:  # Its floor is white.
            return None
        least, greatest = grain.MARGINS
        gains = [decibels(model(np.inf, least * (greatest / least) ** at)[0]) for at in FIRMNESS]
        return calls[0].args[0], np.subtract(gains, decibels(plain)), is_correlated, weight


def minimised(loss, measures):
    """The two layers of a network. loss(scores) returns its sum, and its slope by each score."""
    count = measures.shape[1]
    # The weights of the constant are nearly free.
    ridges = np.full((count + 1, UNITS), RIDGE), np.full(count, 3 * RIDGE)
    ridges[0][0], ridges[1][0] = RIDGE / 10, 1e-3
    ridges = np.concatenate(ridges, axis=None)

    def layers(weights):
        return weights[: count * UNITS].reshape(count, UNITS), weights[count * UNITS :]

    def objective(weights):
        hidden, output = layers(weights)
        units = np.tanh(measures @ hidden)
        value, slopes = loss(units @ output[:UNITS] + measures @ output[UNITS:])
        by_hidden = (measures.T * slopes) @ (1 - units**2) * output[:UNITS]
        gradient = np.concatenate([by_hidden, slopes @ units, slopes @ measures], axis=None)
        return value + ridges @ weights**2, gradient + 2 * ridges * weights

    descend = partial(scipy.optimize.minimize, objective, jac=True, method="L-BFGS-B")
    starts = np.random.default_rng(0).normal(0, 0.1, (MEMBERS, len(ridges)))
    members = [layers(descend(start, options={"maxiter": 600}).x) for start in starts]
    hidden, outputs = map(np.array, zip(*members, strict=True))
    return np.hstack(hidden), np.r_[outputs[:, :UNITS].ravel(), outputs[:, UNITS:].sum(0)] / MEMBERS


def fitted(trials):
    """The arrays of the file. Of the networks, the odds come first and then the margin."""
    named, gains, are_correlated, weights = map(np.array, zip(*trials, strict=True))
    raw = np.array([list(each.values()) for each in named], float)
    limits = np.quantile(raw, [0.005, 0.995], axis=0)
    ranges = np.vstack([limits, raw.clip(*limits).mean(0), raw.clip(*limits).std(0) + 1e-9])
    measures = grain.standardised(raw, ranges)
    cubics = np.polynomial.polynomial.polyfit(FIRMNESS, gains.T, 3)
    gain_at = partial(np.polynomial.polynomial.polyval, tensor=False)

    # The margin matters only where the grain is filtered, which it should be only for a gain.
    counts = np.where(weights > 1, REAL_FOR_MARGIN, 1) * are_correlated * (gains.max(1) > 0)

    def lost_decibels(scores):
        at = expit(scores)
        slopes = gain_at(at, np.polynomial.polynomial.polyder(cubics)) * at * (1 - at)
        return -counts @ gain_at(at, cubics), -counts * slopes

    margin = minimised(lost_decibels, measures)
    gain = gain_at(expit(grain.network(measures, *margin)), cubics)
    stakes = weights * np.where(are_correlated, gain, ERASURE * gain.clip(max=0) - NEEDLESS)

    def surprise(scores):
        against = -np.sign(stakes) * scores
        return np.abs(stakes) @ np.logaddexp(0, against), -stakes * expit(against)

    hidden, output = map(np.float32, zip(minimised(surprise, measures), margin, strict=True))
    return {"names": list(named[0]), "ranges": ranges, "hidden": hidden, "output": output}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path)
    parser.add_argument("shots", type=Path)
    parser.add_argument("--crops", type=int, default=8000, help="that are simulated")
    parser.add_argument("--trials", type=Path, help="keep the trials here, or reuse them")
    given = parser.parse_args()
    if given.trials and given.trials.exists():
        trials = pickle.loads(given.trials.read_bytes())
    else:
        pictures, shots = sorted(given.pictures.glob("*.png")), sorted(given.shots.glob("*_real.*"))
        sources = [(simulated, pictures, 1), (transplanted, (pictures, shots), 12)]
        sources += [(real, shots, 15), (over_hiss, pictures, 5), (rough, pictures, 15)]
        sources += [(volume, pictures, 14)]
        trials = []
        with ProcessPoolExecutor() as pool:
            for source, paths, rarity in sources:
                numbers = range(given.crops // rarity)
                trials += pool.map(partial(trial, source, paths), numbers, chunksize=4)
        if given.trials:
            given.trials.write_bytes(pickle.dumps(trials))
    np.savez(grain.WEIGHTS, **fitted([each for each in trials if each]))
