"""A multilayer perceptron that runs on NumPy, with layers that can be stored as JSON."""

import math

import numpy as np

from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.checks import look_up
from aoi_gym.common.errors import InputError

_CHUNK = 1024  # Rows are computed this many at a time, so that the arrays stay in the cache.
_ACTIVATIONS: Json = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "identity": lambda x: x,
    "clip": lambda x: x.clip(-1, 1),
}
_KEYS = {"weight", "bias", "activation"}


class Perceptron:
    """A stack of fully connected layers.

    Each layer is a dictionary with a "weight" of shape (outputs, inputs), a "bias", and the name of
    an "activation".

    Attributes:
        layers: The layers, with their arrays as plain lists.
        inputs: The number of inputs of the first layer.

    Raises:
        InputError: If a layer is malformed or does not fit the one before it, or if the network
            does not compute finite values.
    """

    def __init__(self, layers: list[Json], dtype: type = np.float64) -> None:
        if not layers or any(set(layer) != _KEYS for layer in layers):
            raise InputError("each layer needs the keys weight, bias and activation, and no other")
        self.layers = [{key: np.asarray(v).tolist() for key, v in one.items()} for one in layers]
        self._arrays: list[tuple[Array, Array]] = [
            (np.array(one["weight"], dtype=dtype).T, np.array(one["bias"], dtype=dtype))
            for one in layers
        ]
        for layer in self.layers:
            look_up("activation", layer["activation"], _ACTIVATIONS)
        self._check_arrays()
        self.inputs = len(self._arrays[0][0])
        if not np.isfinite(self(np.ones((1, self.inputs)))).all():
            raise InputError("the network's weights are so large that its output overflows")

    def _check_arrays(self) -> None:
        """Refuse a layer that has the wrong shape, or a weight or a bias that is not finite."""
        previous_outputs = None
        for number, (weight, bias) in enumerate(self._arrays, start=1):
            if weight.ndim != 2 or bias.shape not in ((), (1,), weight.shape[1:]):
                raise InputError(
                    f"layer {number} needs a weight of shape (outputs, inputs) and a bias for each "
                    f"output, but their shapes are {weight.T.shape} and {bias.shape}"
                )
            inputs, outputs = weight.shape  # The weight has been transposed.
            if previous_outputs not in (None, inputs):
                raise InputError(
                    f"layer {number} takes {inputs} input(s), but the layer before it has "
                    f"{previous_outputs} output(s)"
                )
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                raise InputError(f"the network's weights hold NaN or infinity, in layer {number}")
            previous_outputs = outputs

    def __call__(self, signal: Array) -> Array:
        """Return a row of outputs for each row of inputs."""
        if len(signal) > _CHUNK:
            parts = np.array_split(signal, math.ceil(len(signal) / _CHUNK))
            return np.concatenate([self(part) for part in parts])
        for (weight, bias), layer in zip(self._arrays, self.layers, strict=True):
            signal = signal @ weight
            signal += bias
            signal = _ACTIVATIONS[layer["activation"]](signal)
        return signal
