"""Noisy steps, a trend with gaps and outliers, and a photograph with salt-and-pepper noise."""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from gallery import pictures, report, save

import sparsecode as sc

rng = np.random.default_rng(0)
figure = plt.figure(figsize=(11, 7), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[1, 1.4])

steps = np.repeat([0, 2, -1, 1, 3, 0.5], [150, 100, 250, 80, 220, 200])
noisy = steps + rng.normal(0, 0.4, len(steps))
starts, stops, levels = zip(*sc.find_steps(noisy), strict=True)
left, right = top.subplots(1, 2)
left.plot(noisy, ".", color="silver", markersize=3)
left.hlines(levels, starts, stops, linewidth=2, zorder=3)
left.set_title(f"find_steps: {len(levels)} plateaus")
report("error of the steps", np.std(np.repeat(levels, np.subtract(stops, starts)) - steps))

times = np.cumsum(rng.exponential(1, 400))
bent = np.interp(times, [0, 90, 150, 300, 450], [0, 3, -1, 1, 0])
noisy = bent + 0.2 * rng.standard_t(2, len(times))
noisy[220:260] = np.nan
trend = sc.TV1D(lam=40, order=2, fidelity="l1").solve(noisy, times=times).x
right.plot(times, noisy, ".", color="silver", markersize=3)
right.plot(times, trend, linewidth=2)
right.set(title='TV1D(order=2, fidelity="l1") at uneven times', ylim=(-2.5, 4.5))
report("error of the trend", np.std(trend - bent))

image = skimage.data.camera()[60:316, 130:386] / 255
speckled = np.where(rng.random(image.shape) < 0.25, rng.integers(0, 2, image.shape), image)
panels = {
    "a quarter of the pixels hit": speckled,
    "ℓ2 fidelity": sc.TV2D(0.35).solve(speckled).x,
    "ℓ1 fidelity": sc.TV2D(0.7, fidelity="l1").solve(speckled, tol=1e-3).x,
}
pictures(panels, image, bottom)
save(figure, "total_variation")
