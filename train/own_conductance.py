"""Your own Flax conductance: any NNX module from `(height, width, channels)` to `(height, width, 2)`."""

import tempfile
from pathlib import Path

from flax import nnx
from jax import Array
from skimage import data

import jdenoise as jd


class EdgeDetector(nnx.Module):
    reach = 3  # how many pixels it sees to each side, which lets `jd.denoise` tile large images

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.look = nnx.Conv(1, 8, (5, 5), padding="REFLECT", rngs=rngs)
        self.decide = nnx.Conv(8, 2, (3, 3), kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, image: Array) -> Array:
        return self.decide(abs(self.look(image)))


def hybrid(seed: int) -> jd.Diffusion:
    return jd.Diffusion(jd.NeuralConductance(EdgeDetector(nnx.Rngs(seed))), tau=2.0, steps=1)


def main(steps: int = 500, crop: int = 48) -> tuple[jd.Diffusion, jd.Diffusion]:
    start = hybrid(seed=0)
    learned = jd.fit(
        start, [data.coins(), data.brick()], sigma=25, steps=steps, crop=crop, validation=0
    ).model
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hybrid.npz"
        jd.save(learned, path)
        # The file holds numbers only, so loading needs a model of the same structure.
        return start, jd.load(path, template=hybrid(seed=1))


if __name__ == "__main__":
    clean = data.camera().astype("float32")
    for name, model in zip(("before", "after"), main(), strict=True):
        print(f"{name}: {jd.psnr(model(jd.add_noise(clean, 25)), clean, data_range=255):.2f} dB")
