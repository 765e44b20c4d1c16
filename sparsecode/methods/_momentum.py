"""Nesterov's extrapolation, shared by every fast gradient method."""

import math


class Momentum:
    """t ← (1 + √(1 + 4t²)) / 2 from t = 1; the next point lies (t − 1) / t_next beyond the last."""

    def __init__(self, fast: bool = True, restart: bool = True) -> None:
        self.fast, self.restart, self.t = fast, restart, 1.0

    def next(self, uphill: bool) -> float:
        """The factor after a step; `uphill` says that the step went against the gradient's."""
        if not self.fast:
            return 0.0
        if uphill and self.restart:
            self.t = 1.0
        before, self.t = self.t, (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        return (before - 1) / self.t
