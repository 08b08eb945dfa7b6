import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from panels import show
from skimage import data, transform

import jdenoise as jd

head = transform.resize(data.shepp_logan_phantom(), (128, 128))
angles = np.linspace(0, np.pi, 30, endpoint=False)
along, across = np.mgrid[-64:64, -64:64][..., None]
rays = [
    64 + along * np.cos(angles) - across * np.sin(angles),
    64 + along * np.sin(angles) + across * np.cos(angles),
]


def project(image: np.ndarray) -> jnp.ndarray:
    return map_coordinates(jnp.asarray(image), rays, order=1).sum(0)


sinogram = jd.add_noise(np.asarray(project(head)), 0.2)

before = transform.iradon(sinogram, np.degrees(angles))
show("tomography.jpg", before, jd.restore(sinogram, project, "fast", sigma=0.2, start=head.shape))
