import jax.numpy as jnp
import numpy as np
from panels import show
from skimage import data, transform

import jdenoise as jd

head = 255 * transform.resize(data.shepp_logan_phantom(), (192, 192))
# A third of the lines of k-space: the central ones, and others at random.
lines = np.flatnonzero((abs(np.fft.fftfreq(192)) < 0.05) | (np.random.default_rng(0).random(192) < 0.26))


def scan(image: np.ndarray) -> jnp.ndarray:
    k_space = jnp.fft.fft2(image, norm="ortho")[lines]
    return jnp.stack([k_space.real, k_space.imag])


observed = jd.add_noise(np.asarray(scan(head)), 1)
zero_filled = np.zeros(head.shape, complex)
zero_filled[lines] = observed[0] + 1j * observed[1]

before = np.fft.ifft2(zero_filled, norm="ortho").real
show("mri.jpg", before, jd.restore(observed, scan, "fast", sigma=1, start=head.shape))
