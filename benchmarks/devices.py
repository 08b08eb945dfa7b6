"""Each kind of work on JAX's default device, beside the CPU: how far the results differ, and the seconds.

python -m benchmarks.devices [--side 512] [--only best colour]
"""

import argparse
import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array

import jdenoise as jd
from benchmarks.common import Timing, print_table, timed
from jdenoise import methods

SIGMA = 20.0
# A root mean square, in grey levels. Solvers stop at a tolerance, and tied patches may match either way.
MOST_DIFFERENCE = 0.1


class Case(NamedTuple):
    run: Callable[[Array], Array]
    leading: tuple[int, ...] = ()  # axes before those of a plane
    trailing: tuple[int, ...] = ()

    def input(self, side: int) -> np.ndarray:
        """A disc and stripes on a ramp, with noise."""
        y, x = np.indices((side, side)) / side
        scene = 50 + 60 * x + 80 * (np.hypot(y - 0.4, x - 0.6) < 0.25) + 20 * np.sin(side * x / 2) * (y > 0.7)
        scene = scene.reshape(side, side, *(1 for _ in self.trailing))
        return jd.add_noise(np.broadcast_to(scene, (*self.leading, side, side, *self.trailing)), SIGMA)


def deblurred(image: Array) -> Array:
    blur = jd.Blur.gaussian(1.0)
    return jd.restore(blur(image), blur, "fast", sigma=5.0)


def after_training(frames: Array) -> Array:
    """The result of a model that took three steps towards predicting one exposure from another."""
    params, rebuild = jd.learnable(jd.Diffusion(jd.PeronaMalik(20.0), jd.Implicit(), tau=1.0, steps=2))
    optimizer = optax.adam(0.05)

    def step(state: tuple[optax.Params, optax.OptState], _: None) -> tuple[tuple, None]:
        params, moments = state
        slopes = jax.grad(lambda params: -jd.ssim(rebuild(params)(frames[0]), frames[1], data_range=255))
        updates, moments = optimizer.update(slopes(params), moments)
        return (optax.apply_updates(params, updates), moments), None

    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=3)
    return rebuild(params)(frames[0])


CASES = {
    **{name: Case(functools.partial(jd.denoise, method=name, sigma=SIGMA)) for name in methods.NAMES},
    "colour": Case(functools.partial(jd.denoise, sigma=SIGMA), trailing=(3,)),
    "volume": Case(functools.partial(jd.denoise, method="fast", sigma=SIGMA, channel_axis=None), (8,)),
    "blind": Case(functools.partial(jd.denoise, method="fast")),
    "stack": Case(functools.partial(jd.denoise, method="fast", stack_axis=0), (8,)),
    "restoration": Case(deblurred),
    "training": Case(jax.jit(after_training), (2,)),
}


def timed_on(device: jax.Device, case: Case, side: int) -> Timing:
    with jax.default_device(device):
        image = jax.device_put(case.input(side), device)
        return timed(lambda: case.run(image), repeats=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    side, device, rows, failures = options.side, jax.devices()[0], [], []
    for name in options.only:
        own, peer = (timed_on(place, CASES[name], side) for place in (device, jax.devices("cpu")[0]))
        difference = np.sqrt(np.mean((np.asarray(own.result) - np.asarray(peer.result)) ** 2))
        rows.append(
            (
                name,
                f"{difference:.4f}",
                f"{own.compile:.1f}",
                f"{own.warm:.3f}",
                f"{peer.warm / own.warm:.1f}x",
            )
        )
        if not difference <= MOST_DIFFERENCE or own.result.devices() != {device}:
            failures.append(name)
    header = ("case", "difference from the CPU", "compile s", "seconds", "speed-up")
    print_table(f"{device.device_kind}, {side}x{side}", header, rows)
    sys.exit(f"error: these differ from the CPU's, or left the device: {failures}" if failures else 0)
