"""Draw equations.png: `python -m docs.figures.equations`. It fits fifteen models, which takes a while."""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from train.equations import SCENES, STARTS, fitted, fresh_pairs, mean_psnr

PATH = Path(__file__).with_suffix(".png")

if __name__ == "__main__":
    figure = Figure(figsize=(12, 6.9), layout="constrained")
    for scene, row in zip(SCENES, figure.subplots(len(SCENES), 1 + len(STARTS)), strict=True):
        noisy, _ = fresh_pairs(scene)[0]
        panels = {scene.__name__: noisy}
        for name, start in STARTS.items():
            model = fitted(start, scene)
            panels[title := f"{name}\n{mean_psnr(model, scene):.2f} dB"] = model(noisy)
            print(scene.__name__, title.replace("\n", ": "), flush=True)
        for axes, (title, picture) in zip(row, panels.items(), strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
            axes.set_title(title, fontsize=11)
            axes.set_axis_off()
    figure.savefig(PATH, dpi=100)
    Image.open(PATH).convert("L").save(PATH, optimize=True)
