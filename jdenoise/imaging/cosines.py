"""The orthonormal cosine transform, for patches and for colours."""

import numpy as np


def cosine_basis(size: int) -> np.ndarray:
    """Rows are cosines of rising frequency. For three channels they are luma and two opponent colours."""
    atoms = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)
