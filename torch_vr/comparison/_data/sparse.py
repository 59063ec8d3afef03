"""Wide data, kept as a SciPy matrix of compressed rows, and the layer that reads them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def normalise_rows(matrix: Any) -> None:
    """Scale each row to unit norm."""
    matrix.data /= np.repeat(np.sqrt(matrix.power(2, float).sum(1)), np.diff(matrix.indptr))


def normalise_columns(matrix: Any, training: np.ndarray) -> None:
    """Divide each column by its largest magnitude in the rows ``training``."""
    largest = abs(matrix[training]).max(0).toarray().ravel()
    matrix.data /= np.where(largest > 0, largest, np.inf)[matrix.indices]


class SparseLinear(nn.Linear):
    """A linear layer whose input is a vector of row numbers in ``samples``."""

    def __init__(self, samples: Any, outputs: int, bias: bool) -> None:
        super().__init__(samples.shape[1], outputs, bias)
        self._select = lambda rows: samples[rows].tocoo()  # copies of a model share a function

    def forward(self, input: Tensor) -> Tensor:
        """Apply the layer to those rows."""
        weight, batch = self.weight, self._select(input.cpu().numpy())
        positions = torch.from_numpy(np.stack([batch.row, batch.col], dtype=int)).to(weight.device)
        values = torch.from_numpy(batch.data).to(weight)
        # SAGA's gradient table intercepts F.linear, and can only record dense inputs.
        if weight.is_cpu and not torch.overrides.has_torch_function((weight,)):
            rows = torch.sparse_coo_tensor(positions, values, batch.shape, check_invariants=False)
        else:
            rows = weight.new_zeros(batch.shape).index_put_(tuple(positions), values)
        return super().forward(rows)
