"""Plain classes, as a user would write them. None imports anything from the package."""

import numpy as np


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


class Absolute:
    """The ℓ1 norm, with the least that a function needs."""

    def value(self, x):
        return np.abs(x).sum()

    def prox(self, v, step):
        return soft(v, step)


class AbsoluteWithDualNorm(Absolute):
    def dual_norm(self, y):
        return np.abs(y).max()


class AbsoluteWithConjugate(Absolute):
    def conjugate(self, y):
        return 0.0 if np.abs(y).max() <= 1 else np.inf


class Groups:
    """The sum of the Euclidean norms along one axis."""

    def __init__(self, axis):
        self.axis = axis

    def lengths(self, x):
        return np.linalg.norm(x, axis=self.axis, keepdims=True)

    def value(self, x):
        return self.lengths(x).sum()

    def prox(self, v, step):
        v *= 1 - step / np.maximum(self.lengths(v), step)  # In place, which must do no harm.
        return v

    def dual_norm(self, y):
        return self.lengths(y).max()


class SmoothHuber:
    lipschitz = 1.0
    separable = True

    def __init__(self, delta):
        self.delta = delta

    def value(self, e):
        return np.sum(e**2 - soft(e, self.delta) ** 2) / 2

    def gradient(self, e):
        return np.clip(e, -self.delta, self.delta)

    def conjugate(self, y):
        return np.sum(y**2) / 2 if np.abs(y).max() <= self.delta else np.inf


class Huber(SmoothHuber):
    def prox(self, v, step):
        return v - step * self.gradient(v / (1 + step))


class ProxHuber(Huber):
    gradient = lipschitz = None

    def prox(self, v, step):
        return v - step * np.clip(v / (1 + step), -self.delta, self.delta)


class Cumulative:
    """Running sums, so that sparse codes are the jumps of a signal."""

    def __init__(self, n):
        self.shape = n, n

    def matvec(self, x):
        return np.cumsum(x)

    def rmatvec(self, y):
        return np.cumsum(y[::-1])[::-1]
