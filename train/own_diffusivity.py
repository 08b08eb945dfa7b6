"""Your own diffusivity: declare its parameters, write its formula, and learn them."""

from jax import Array
from skimage import data

import jdenoise as jd


class GeneralisedCharbonnier(jd.Module):
    """Perona-Malik at `power` 1, and close to ROF at 1/2."""

    lam: float = jd.parameter()
    power: float = jd.parameter()

    def __call__(self, gradient: Array) -> Array:
        return (1 + (gradient / self.lam) ** 2) ** -self.power


def main(steps: int = 200, crop: int = 64) -> tuple[jd.Diffusion, jd.Diffusion]:
    start = jd.Diffusion(GeneralisedCharbonnier(lam=20.0, power=1.0), jd.AOS(), tau=3.0, steps=3)
    return start, jd.fit(
        start, [data.coins(), data.brick()], sigma=25, steps=steps, crop=crop, validation=0
    ).model


if __name__ == "__main__":
    print(main()[1])
