"""jdenoise as a layer: a Flax network that segments noisy images, trained by a plain NNX loop."""

import jax
import numpy as np
import optax
from flax import nnx
from jax import Array
from scipy.ndimage import gaussian_filter

import jdenoise as jd


class Segmenter(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.diffusion = jd.Layer(jd.Diffusion(jd.PeronaMalik(1.0), jd.AOS(), tau=0.2, steps=2))
        self.head = nnx.Conv(1, 1, (3, 3), rngs=rngs)

    def __call__(self, images: Array) -> Array:
        return self.head(jax.vmap(self.diffusion)(images)[..., None])[..., 0]


@nnx.jit
def train_step(network: Segmenter, optimizer: nnx.Optimizer, images: Array, masks: Array) -> Array:
    def loss(network: Segmenter) -> Array:
        return optax.sigmoid_binary_cross_entropy(network(images), masks).mean()

    value, gradient = nnx.value_and_grad(loss)(network)
    optimizer.update(network, gradient)
    return value


def main(steps: int = 200, crop: int = 48) -> tuple[Segmenter, list[float]]:
    rng, network, losses = np.random.default_rng(0), Segmenter(nnx.Rngs(0)), []
    optimizer = nnx.Optimizer(network, optax.adam(0.05), wrt=nnx.Param)
    for _ in range(steps):
        masks = (gaussian_filter(rng.normal(size=(4, crop, crop)), (0, 3, 3)) > 0).astype(np.float32)
        images = masks - 0.5 + rng.standard_normal(masks.shape, np.float32)
        losses.append(float(train_step(network, optimizer, images, masks)))
    return network, losses


if __name__ == "__main__":
    network, losses = main()
    print(f"loss {losses[0]:.3f} -> {losses[-1]:.3f}, tau {network.diffusion.model.tau:.2f}")
