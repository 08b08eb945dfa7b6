"""A model as a layer of a Flax network."""

from collections.abc import Iterable
from typing import Any

from flax import nnx

from jdenoise.training.parameters import Parametrisation


class Layer(nnx.Module):
    """An NNX module whose `Param`s are those of `learnable(model, frozen)`. A call goes to the model.

    NNX learns only `Param`s, so a bare model inside a network would stay as it is. Positive parameters are
    stored as logarithms of their ratio to the start: to restore a saved state, begin with the same `model`.

    >>> import jdenoise as jd
    >>> layer = Layer(jd.Diffusion(jd.ROF(beta=2.0), jd.AOS(), tau=3.0, steps=1), frozen=["mu"])
    >>> list(nnx.state(layer, nnx.Param)["params"])
    ['diffusivity.beta', 'tau']
    >>> layer.model.tau
    3.0
    """

    def __init__(self, model: Any, frozen: Iterable[str] = ()) -> None:
        self._parameters = Parametrisation(model, frozen)
        initial = self._parameters.initial()
        self.params = nnx.data({name: nnx.Param(value) for name, value in initial.items()})

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._parameters.model(self._values())(*arguments, **options)

    @property
    def model(self) -> Any:
        """The model as learned so far, to inspect or to save. It is for use outside a trace."""
        return self._parameters.concrete_model(self._values())

    def _values(self) -> dict[str, Any]:
        return {name: param[...] for name, param in self.params.items()}
