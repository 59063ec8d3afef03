"""Wide data, kept as compressed rows, and the layer that reads them."""

import dataclasses
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn


@dataclasses.dataclass(frozen=True, eq=False)
class SparseRows:
    """A float32 matrix on the host. Row i has the entries ``offsets[i]:offsets[i + 1]``."""

    offsets: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    width: int

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # copies of a model share their data

    @property
    def rows(self) -> np.ndarray:
        """Each entry's row."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def followed_by(self, other: "SparseRows") -> "SparseRows":
        """These rows, and then the other's."""
        return SparseRows(
            np.concatenate([self.offsets, other.offsets[1:] + self.offsets[-1]]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            self.width,
        )

    def normalise_rows(self) -> None:
        """Scale each row to unit norm."""
        rows = self.rows
        norms = np.sqrt(np.bincount(rows, np.square(self.values, dtype=np.float64)))
        self.values[:] = self.values / np.where(norms > 0, norms, 1)[rows]

    def normalise_columns(self, training: np.ndarray) -> None:
        """Divide each column by its largest magnitude in the rows ``training``."""
        (_, columns), values = self.entries(training)
        largest = np.zeros(self.width, np.float32)
        np.maximum.at(largest, columns, np.abs(values))
        self.values[:] = self.values / np.where(largest > 0, largest, np.inf)[self.columns]

    def entries(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (row, column) positions and the values of the matrix made of those rows."""
        starts = self.offsets[numbers]
        lengths = self.offsets[numbers + 1] - starts
        rows = np.repeat(np.arange(len(numbers)), lengths)
        places = np.arange(len(rows)) + (starts - lengths.cumsum() + lengths)[rows]
        return np.stack([rows, self.columns[places]]), self.values[places]


class SparseLinear(nn.Linear):
    """A linear layer whose input is a vector of row numbers in ``samples``."""

    def __init__(self, samples: SparseRows, outputs: int, bias: bool) -> None:
        super().__init__(samples.width, outputs, bias)
        self.samples = samples

    def forward(self, input: Tensor) -> Tensor:
        """Apply the layer to those rows."""
        weight, shape = self.weight, (len(input), self.in_features)
        positions, values = map(torch.from_numpy, self.samples.entries(input.cpu().numpy()))
        positions, values = positions.to(weight.device), values.to(weight)
        # SAGA's gradient table intercepts F.linear, and can only record dense inputs.
        if weight.is_cpu and not torch.overrides.has_torch_function((weight,)):
            rows = torch.sparse_coo_tensor(positions, values, shape, check_invariants=False)
        else:
            rows = weight.new_zeros(shape).index_put_(tuple(positions), values)
        return super().forward(rows)
