"""Batches from a user's own iterator."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any

import numpy as np

from jdenoise.core.checks import require_finite
from jdenoise.errors import InputError
from jdenoise.training.batches import VALIDATION_CROPS, Example, stacked
from jdenoise.training.corruption import Noise, Sample
from jdenoise.training.sources import as_picture


class Stream:
    """A `Feed` of `(noisy, clean)` or `(noisy, clean, sigma)`, each with a leading axis of examples.

    The first batches are held out for validation. A list or a loader is gone through as often as needed,
    and must give them first each time for them to stay unseen. Batches of another size than the first are
    left out, and a resumed run reads past those that it has had.
    """

    def __init__(
        self,
        batches: Iterable[Any],
        *,
        sigma: float | Sequence[float] | None,
        steps: int,
        seed: int,
        validation: float,
        channel_axis: int | str | None,
    ) -> None:
        self.steps, self._seed, self._channel_axis = steps, seed, channel_axis
        reader = map(self._samples, batches)
        if not (first := next(reader, None)):
            raise InputError("there are no batches to learn from")
        self.size, self.shape = len(first), first[0][0].shape
        available = len(batches) if isinstance(batches, Sized) else steps
        held_out = min(math.ceil(validation * available), math.ceil(VALIDATION_CROPS / self.size))
        opening = [first, *itertools.islice(reader, held_out)]
        held_out = min(held_out, len(opening) - 1)
        survey = [sample for samples in opening for sample in samples]
        self.limits = (min(float(s[1].min()) for s in survey), max(float(s[1].max()) for s in survey))
        self.noise = Noise.measured("gaussian", survey) if sigma is None else Noise.of(sigma)
        # A single batch is scored on itself.
        self._validation = survey[: self.size * max(held_out, 1)] if validation else []
        passes = itertools.chain(opening[held_out:], reader, self._further_passes(batches, held_out))
        self._remaining = enumerate(samples for samples in passes if len(samples) == self.size)

    def batch(self, step: int, rows: Iterable[int]) -> Example | None:
        samples = next((samples for index, samples in self._remaining if index >= step), None)
        return stacked(self._example(samples[row], step + 1, row) for row in rows) if samples else None

    def validation_examples(self) -> Example | None:
        examples = [self._example(sample, 0, row) for row, sample in enumerate(self._validation)]
        return stacked(examples) if examples else None

    def _further_passes(self, batches: Iterable[Any], held_out: int) -> Iterator[list[Sample]]:
        is_useful = True
        while is_useful:
            is_useful = False
            for samples in map(self._samples, itertools.islice(batches, held_out, None)):
                is_useful |= len(samples) == self.size
                yield samples

    def _example(self, sample: Sample, step: int, row: int) -> Example:
        noisy, clean, stated = sample
        if noisy.shape != self.shape:
            raise InputError(f"the batches hold images of the shapes {self.shape} and {noisy.shape}")
        if stated is None and self.noise.low != self.noise.high:
            raise InputError("with a range of sigma, each batch must be (noisy, clean, sigma)")
        rng = np.random.default_rng([self._seed, step, row])
        return Example.of(noisy, clean, stated or self.noise.low, float(noisy.mean()), rng)

    def _samples(self, batch: Any) -> list[Sample]:
        if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
            raise InputError("each batch must be (noisy, clean) or (noisy, clean, sigma)")
        noisy, clean = (np.asarray(side, np.float32) for side in batch[:2])
        if noisy.shape != clean.shape or noisy.ndim < 3:
            raise InputError(
                "noisy and clean batches need one shape, with the examples along its first axis, "
                f"got {noisy.shape} and {clean.shape}"
            )
        for side in (noisy, clean):
            require_finite(side, "a batch")
        sigmas: Any = [None] * len(noisy)
        if len(batch) == 3:
            stated = np.ravel(batch[2])
            if len(stated) not in (1, len(noisy)) or not np.all((stated > 0) & np.isfinite(stated)):
                raise InputError(f"a batch's sigma must be positive: one, or one an example, got {stated}")
            sigmas = np.broadcast_to(stated, len(noisy)).tolist()
        axis = self._channel_axis
        return [
            (as_picture(n, axis), as_picture(c, axis), s)
            for n, c, s in zip(noisy, clean, sigmas, strict=True)
        ]
