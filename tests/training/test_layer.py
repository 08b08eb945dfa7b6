import jax.numpy as jnp
import optax
from flax import nnx

import jdenoise as jd
from tests import pictures
from tests.pictures import gain_db


def test_a_layer_learns_what_is_not_frozen():
    clean = pictures.grey(24, 24)
    noisy, start = jd.add_noise(clean, 25), jd.Diffusion(jd.PeronaMalik(5.0), jd.Explicit(), tau=0.2, steps=3)
    network = nnx.Sequential(layer := jd.Layer(start, frozen=["tau"]))
    optimizer = nnx.Optimizer(network, optax.adam(0.1), wrt=nnx.Param)

    @nnx.jit
    def step(network, optimizer):
        optimizer.update(network, nnx.grad(lambda network: jnp.mean((network(noisy) - clean) ** 2))(network))

    for _ in range(30):
        step(network, optimizer)
    assert layer.model.diffusivity.lam > 15 and layer.model.tau == 0.2
    assert gain_db(layer.model(noisy), start(noisy), clean) > 3
