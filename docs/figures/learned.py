"""Draw filters.png from NASA's public-domain portrait of Eileen Collins in scikit-image.

python docs/figures/learned.py
"""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import data

import jdenoise as jd
from jdenoise import methods
from jdenoise.imaging.arrays import to_grey

HERE = Path(__file__).parent
SIGMA = 25
PORTRAIT = data.astronaut()[20:300, 40:440]


def filters_and_conductances() -> None:
    model = methods.get("best")
    conductances = model.conductances(jd.add_noise(to_grey(PORTRAIT), SIGMA))
    stages = np.linspace(0, len(model.stages) - 1, 4).round().astype(int)
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for index, (above, below) in zip(stages, figure.subplots(2, len(stages)).T, strict=True):
        filters = np.asarray(model.stages[index].filters[:32])
        side = math.isqrt(filters.shape[1])
        filters = filters.reshape(-1, side, side)
        filters = filters - filters.mean((1, 2), keepdims=True)
        framed = np.pad(filters / abs(filters).max((1, 2), keepdims=True), ((0, 0), (0, 1), (0, 1)))
        above.imshow(
            np.block([list(row) for row in framed.reshape(-1, 8, side + 1, side + 1)]),
            cmap="RdBu",
            vmin=-1,
            vmax=1,
        )
        above.set_title(f"stage {index + 1}: the first filters", fontsize=10)
        figure.colorbar(below.imshow(conductances[index].mean(0), cmap="magma"), shrink=0.7)
        below.set_title("mean conductance", fontsize=10)
        for axes in (above, below):
            axes.set_axis_off()
    figure.savefig(HERE / "filters.png", dpi=80)


if __name__ == "__main__":
    filters_and_conductances()
