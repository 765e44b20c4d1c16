"""Fit the weights of sparsecode/noise/grain.py, and rewrite grain_weights.py beside it.

    python -m benchmarks.grain_weights PICTURES SHOTS

PICTURES is a folder of clean photographs, at least 256 pixels on a side. SHOTS holds real noisy
ones, `*_real.*`, each with the mean of many shots, `*_mean.*`. Crops of the first go through
simulated instruments. Every crop is denoised with its grain taken for texture, and for noise at
several margins. The weights are those that gain the most decibels. It takes a quarter of an hour.
"""

import argparse
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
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
ERASURE = 1.6  # To erase a texture is this much worse than to leave as many decibels of noise.
NEEDLESS = 0.3  # Decibels. What it costs to call a noise correlated that is not.
# The ridge on the weights of standardised measures, and how far the two tables may differ.
ODDS_PRIOR, MARGIN_PRIOR = (3.0, 1.0), (25.0, 1.0)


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

    def spectrum(down, across):
        squares = (stretch * down) ** 2 + (across / stretch) ** 2
        return (squares + corner**2) ** (-slope / 2) * np.exp(-squares / lens**2)

    relief = instruments.filtered(rng.normal(size=picture.shape[:2]), spectrum)
    relief *= rng.uniform(0.06, 0.25) / relief.std()
    clean = ((instruments.blurred(picture, 3) + 0.15).T * np.exp(relief.T)).T / 1.5
    if number % 2:
        return clean, rng.normal(clean, instruments.between(rng, 0.005, 0.05)), False, 1.0
    return instruments.in_bytes(clean), instruments.in_bytes(clean), False, 1.0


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
    """Whether it is developed; and its measures, its gain at each margin, its label and weight."""
    clean, noisy, is_correlated, weight = source(paths, number)
    axis, spread = -1 if noisy.ndim == 3 else None, np.ptp(np.quantile(clean, [0.005, 0.995]))

    def model(odds, margin):
        with patch.object(grain, "weigh", return_value=grain.Verdict(odds, margin)) as weigh:
            return sc.fit_noise(noisy, channel_axis=axis), weigh.call_args

    def decibels(noise):
        error = np.mean((sc.denoise(noisy, noise=noise, channel_axis=axis) - clean) ** 2)
        return -10 * np.log10(error + UNSEEN * spread**2)

    sc.set_num_threads(1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        plain, call = model(-np.inf, 1.0)
        if call is None:  # Its floor is white.
            return None
        least, greatest = grain.MARGINS
        gains = [decibels(model(np.inf, least * (greatest / least) ** at)[0]) for at in FIRMNESS]
        measures, is_developed = call.args
        return is_developed, (measures, np.subtract(gains, decibels(plain)), is_correlated, weight)


def minimised(loss, measures, are_developed, ridge, own):
    """The weights for developed pictures and for others: a shared part, and each one's `own`.

    loss(scores) returns its sum, and its derivative by each score.
    """
    apart = [own * measures * mask[:, None] for mask in (are_developed, ~are_developed)]
    design, ridges = np.hstack([measures, *apart]), np.full((3, measures.shape[1]), ridge)
    ridges[:, 0] = 1e-3

    def objective(weights):
        value, slopes = loss(design @ weights)
        return value + ridges.ravel() @ weights**2, slopes @ design + 2 * ridges.ravel() * weights

    start = np.zeros(design.shape[1])
    found = scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B").x.reshape(3, -1)
    return found[0] + own * found[1:]


def fitted(trials):
    """Two tables. Each has a measure's least and greatest value, and its two weights."""
    are_developed, trials = np.array([each[0] for each in trials]), [each[1] for each in trials]
    named, gains, are_correlated, weights = map(np.array, zip(*trials, strict=True))
    raw = np.array([list(each.values()) for each in named], float)
    least, greatest = np.quantile(raw, [0.005, 0.995], axis=0)
    raw = raw.clip(least, greatest)
    centres, scales = raw.mean(0), np.where(np.ptp(raw, axis=0), raw.std(0), 1)
    centres[0], scales[0] = 0, 1
    measures = (raw - centres) / scales
    cubics = np.polynomial.polynomial.polyfit(FIRMNESS, gains.T, 3)
    gain_at = partial(np.polynomial.polynomial.polyval, tensor=False)

    # The margin matters only where the grain is filtered, which it should be only for a gain.
    counts = np.where(weights > 1, REAL_FOR_MARGIN, 1) * are_correlated * (gains.max(1) > 0)

    def lost_decibels(scores):
        at = expit(scores)
        slopes = gain_at(at, np.polynomial.polynomial.polyder(cubics)) * at * (1 - at)
        return -counts @ gain_at(at, cubics), -counts * slopes

    margin = minimised(lost_decibels, measures, are_developed, *MARGIN_PRIOR)
    gain = gain_at(expit(np.where(are_developed, *margin @ measures.T)), cubics)
    stakes = weights * np.where(are_correlated, gain, ERASURE * gain.clip(max=0) - NEEDLESS)

    def surprise(scores):
        against = -np.sign(stakes) * scores
        return np.abs(stakes) @ np.logaddexp(0, against), -stakes * expit(against)

    odds = minimised(surprise, measures, are_developed, *ODDS_PRIOR)
    both = np.stack([odds, margin], axis=2) / scales[:, None]
    both[:, 0] -= centres @ both
    tables = (np.column_stack([least, greatest, each]) for each in both)
    return [dict(zip(named[0], table, strict=True)) for table in tables]


def source_of(trials):
    lines = ['"""Written by `python -m benchmarks.grain_weights`."""', ""]
    lines += [
        "# A measure's least and greatest value, and its weights for the odds and the margin."
    ]
    for title, table in zip(("DEVELOPED", "OTHER"), fitted(trials), strict=True):
        lines.append(f"{title} = {{")
        for name, row in table.items():
            lines.append(f'    "{name}": ({", ".join(f"{round(v, 3) + 0:.3f}" for v in row)}),')
        lines.append("}")
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path)
    parser.add_argument("shots", type=Path)
    parser.add_argument("--crops", type=int, default=3240, help="that are simulated")
    parser.add_argument("--trials", type=Path, help="keep the trials here, or reuse them")
    given = parser.parse_args()
    if given.trials and given.trials.exists():
        trials = pickle.loads(given.trials.read_bytes())
    else:
        pictures, shots = sorted(given.pictures.glob("*.png")), sorted(given.shots.glob("*_real.*"))
        sources = [(simulated, pictures, 1), (transplanted, (pictures, shots), 12)]
        sources += [(real, shots, 15), (over_hiss, pictures, 5), (rough, pictures, 20)]
        trials = []
        with ProcessPoolExecutor() as pool:
            for source, paths, rarity in sources:
                numbers = range(given.crops // rarity)
                trials += pool.map(partial(trial, source, paths), numbers, chunksize=4)
        if given.trials:
            given.trials.write_bytes(pickle.dumps(trials))
    Path(grain.__file__).with_name("grain_weights.py").write_text(
        source_of([each for each in trials if each])
    )
