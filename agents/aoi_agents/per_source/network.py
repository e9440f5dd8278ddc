"""The network that all the sources share."""

import numpy as np
import torch
from torch import nn

from aoi_gym.agent_api import Array, Indices, Json, check_integer

_MAX_WIDTH = 1024


class SharedNetwork(nn.Module):
    """A perceptron that sees the features of a state, and an embedding of that state's source.

    The embeddings are learned, and tell apart sources that differ only in their probabilities.
    Checkpoints store the parameters under the names `own` and `layers`.

    Args:
        features: The features of each row of a table of states.
        source_of: The source of each row.
        outputs: The number of outputs.
        settings: These hold the `width` of both hidden layers, and the `embedding_size`.
    """

    def __init__(self, features: Array, source_of: Indices, outputs: int, settings: Json) -> None:
        super().__init__()
        width = check_integer("width", settings["width"], at_most=_MAX_WIDTH)
        size = check_integer("embedding_size", settings["embedding_size"], at_most=_MAX_WIDTH)
        self._features = torch.from_numpy(features)
        self._source_of = torch.from_numpy(source_of)
        self.own = nn.Parameter(torch.zeros(source_of.max() + 1, size))  # The embeddings.
        self.layers = nn.Sequential(
            nn.Linear(features.shape[1] + size, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, outputs),
        )

    def forward(self, rows: Indices) -> torch.Tensor:
        """Return the outputs for an array of rows, along a new last axis."""
        # Most rows occur many times, so each is evaluated only once.
        distinct, positions = map(torch.from_numpy, np.unique(rows, return_inverse=True))
        inputs = torch.cat([self._features[distinct], self.own[self._source_of[distinct]]], dim=1)
        return self.layers(inputs).index_select(0, positions.ravel()).reshape(*rows.shape, -1)
