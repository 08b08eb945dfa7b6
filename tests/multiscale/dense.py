"""The multiscale method with dense matrices and scipy, sharing no code with the library."""

import functools
import itertools

import jax
import numpy as np
import scipy.linalg

# These tests run each program a few times on tiny images, so optimising it is a waste.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def scene(shape, seed=0, sigma=10.0):
    """A bright disc on a ramp, with noise."""
    y, x = np.indices(shape[:2])
    grey = 60 + 2 * x + 120 * (np.hypot(y - 0.4 * shape[0], x - 0.6 * shape[1]) < 0.3 * shape[0])
    return (grey.T + sigma * np.random.default_rng(seed).standard_normal(shape[::-1])).T


def gradient(shape):
    pixels = np.eye(shape[0] * shape[1]).reshape(*shape, -1)
    return np.concatenate([np.diff(pixels, axis=axis).reshape(-1, pixels.shape[-1]) for axis in (0, 1)])


def operator(shape, face_weights):
    """`L`, from the vertical faces' weights followed by the horizontal ones'."""
    return gradient(shape).T @ (np.reshape(face_weights, (-1, 1)) * gradient(shape))


def slopes(image):
    return gradient(image.shape) @ image.ravel()


def smoothed(patch, time):
    step = np.eye(patch.size) + time / 3 * operator(patch.shape, 1.0)
    return np.linalg.solve(np.linalg.matrix_power(step, 3), patch.ravel()).reshape(patch.shape)


def eigenvectors(patch, size, time, lam):
    stiffness = operator(patch.shape, 1 / (1 + (slopes(smoothed(patch, time)) / lam) ** 2) + 1e-6)
    return scipy.linalg.eigh(stiffness, np.diag(np.diag(stiffness)))[1].T[:size]


def cosines(patch, size):
    modes = [(0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0)][:size]
    y, x = (np.pi * (np.arange(n) + 0.5) / n for n in patch.shape)
    return [np.outer(np.cos(p * y), np.cos(q * x)) * (p < len(y) and q < len(x)) for p, q in modes]


def projection(image, cell, local_functions):
    """`R`, with a row for each of `local_functions(patch)` at each node."""
    rows = []
    for node in itertools.product(*(range(0, side + cell, cell) for side in image.shape)):
        window = tuple(slice(max(k - cell, 0), k + cell) for k in node)
        hats = (1 - np.abs(np.arange(side) - k) / cell for side, k in zip(image.shape, node, strict=True))
        hat = np.outer(*hats)[window]
        for function in local_functions(image[window]):
            row = np.zeros(image.shape)
            row[window] = hat * np.reshape(function, hat.shape)
            rows.append(row.ravel())
    return np.array(rows)


def trajectory(noisy, restrict, conductance, *, tau, steps, mu=0.0):
    """The paper's coarse system, in an orthonormal basis of the rows of `R`, which may be dependent."""
    span = scipy.linalg.orth(restrict.T, rcond=1e-10)
    pull = tau * np.broadcast_to(mu, noisy.shape).ravel()
    states = [span @ span.T @ noisy.ravel()]
    for _ in range(steps):
        weights = conductance(slopes(states[-1].reshape(noisy.shape)))
        fine = np.diag(1 + pull) + tau * operator(noisy.shape, weights)
        states.append(
            span @ np.linalg.solve(span.T @ fine @ span, span.T @ (states[-1] + pull * noisy.ravel()))
        )
    return np.reshape(states, (-1, *noisy.shape))
