"""Hum and coloured noise in real speech, beside spectral subtraction."""

import numpy as np
import scipy.signal
from scipy.io import wavfile

import sparsecode as sc

PEERS = ["scipy"]
COLUMNS = "speech", "noise", "no setting", "with a sample", "spectral subtraction, with the sample"


def hum(rng, n, rate):
    """Near 50 or 60 Hz, with a wandering pitch and five harmonics, over a hiss."""
    pitch = rng.choice([50, 60]) + rng.normal(0, 0.1) + 0.03 * np.sin(np.arange(n) / rate)
    phase = 2 * np.pi * np.cumsum(pitch) / rate
    tones = sum(rng.uniform(0.3, 1) / k * np.sin(k * phase + k) for k in (1, 2, 3, 5, 7))
    return tones + 0.2 * tones.std() * rng.standard_normal(n)


def pink(rng, n, rate):
    spectrum = np.fft.rfft(rng.standard_normal(n))
    return np.fft.irfft(np.append(0, spectrum[1:] / np.arange(1, len(spectrum)) ** 0.5), n)


def rumble(rng, n, rate):
    low = scipy.signal.lfilter(*scipy.signal.butter(2, 150, fs=rate), rng.standard_normal(n))
    return low + 0.3 * low.std() * rng.standard_normal(n)


def subtracted(noisy, sample):
    """In magnitude, and in power with a margin, at three lengths of frame."""
    for length in (256, 512, 1024):
        options = {"nperseg": length, "noverlap": 3 * length // 4}
        spectra, room = (scipy.signal.stft(x, **options)[2] for x in (noisy, sample))
        share = np.mean(np.abs(room) ** 2, 1, keepdims=True) / np.abs(spectra) ** 2
        for gains in ((1 - share**0.5).clip(0), (1 - 2.5 * share).clip(0) ** 0.5):
            yield scipy.signal.istft(spectra * gains, **options)[1][: len(noisy)]


def gains(clean, rate, make, rng):
    """In dB, from noise that is 5 dB below the speech. The sample is two other seconds of it."""
    noise = make(rng, len(clean) + 2 * rate, rate)
    noise *= 10 ** (-5 / 20) * clean.std() / noise.std()
    noisy, sample = clean + noise[: len(clean)], noise[len(clean) :]

    def gain(x):
        return 10 * np.log10(np.sum((noisy - clean) ** 2) / np.sum((x - clean) ** 2))

    alone, told = sc.denoise(noisy), sc.denoise(noisy, noise=sc.fit_noise(sample))
    return gain(alone), gain(told), max(map(gain, subtracted(noisy, sample)))


def read(paths):
    return [(values - values.mean(), rate) for rate, values in map(wavfile.read, sorted(paths))]


def rows(folder):
    digits = read(folder.glob("speech/*.wav"))
    sets = {
        "`speech`, joined": [(np.concatenate([each for each, _ in digits]), 8000)] * 5,
        "`readings`": read(folder.glob("readings/*.wav")),
    }
    rng = np.random.default_rng(0)
    for name, recordings in sets.items():
        for make in (hum, pink, rumble):
            found = np.array([gains(*each, make, rng) for each in recordings])
            cells = (f"{each.mean():.1f} dB (worst {each.min():.1f})" for each in found.T)
            yield name, make.__name__, *cells
