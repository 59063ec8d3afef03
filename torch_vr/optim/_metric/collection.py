"""The samples from which the preconditioner is built, collected over several steps."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_vr._core.precision import state_dtype
from torch_vr.optim._estimators.step import Step
from torch_vr.optim._metric.samples import LayerSample, wanted_rows
from torch_vr.optim._scalars import TINY, times


@dataclass
class Collection:
    """What this rank has seen of its layers and of its other parameters.

    Attributes:
        layers: Each layer's sample, keyed by its weight.
        squares: The running mean of the squared gradient, for each of the other parameters.
        window: How many steps it takes to sample as many rows as every layer wants.
    """

    layers: dict[Tensor, LayerSample] = field(default_factory=dict)
    squares: dict[Tensor, Tensor] = field(default_factory=dict)
    window: int = 1

    def add(self, step: Step) -> None:
        """Take in a step's sample of the layers, and its gradients."""
        # Converts one micro-batch's squared gradients, as scaled in backward, to a whole step's.
        factor = step.batches / step.ranks.world / step.scale**2
        for weight, layer in step.layers.layers.items() if step.layers else ():
            if not isinstance(layer.squares, Tensor):  # backward did not reach it
                continue
            layer.squares = (layer.squares * factor).nan_to_num(0, 0, 0)
            layer.grads = times(layer.grads, 1 / step.scale)
            rows = wanted_rows(weight, layer.inputs_first)
            if self.layers.setdefault(weight, layer) is not layer:
                self.layers[weight].add(layer, rows)
            if not layer.is_embedding:
                per_step = max(sum(map(len, layer.inputs)), step.layers.samples)
                self.window = max(self.window, math.ceil(rows / per_step))
        control = step.control if step.ranks.world == 1 else {}
        for param in step.params:
            if param.grad is not None and param not in self.layers:
                plain = param.grad.to_dense().to(state_dtype(param)) / (step.gain + TINY)
                plain = plain - step.coefficient * control[param] if param in control else plain
                squares = plain.abs().square_().nan_to_num_(0, 0, 0)
                old, rate = self.squares.get(param), max(0.1, 1 / (step.number + 1))
                self.squares[param] = squares if old is None else old.lerp(squares, rate)

    def on_every_rank(self, step: Step) -> tuple[dict[Tensor, LayerSample], dict[Tensor, Tensor]]:
        """Return the ``layers`` and ``squares`` that all ranks have, and agree on the window."""
        numbers: dict[Any, int] = {param: number for number, param in enumerate(step.params)}
        layers = {(numbers[w], numbers.get(s.bias), bool(s.grads)) for w, s in self.layers.items()}
        own = layers, {numbers[param] for param in self.squares}, self.window
        layers, squares, windows = zip(*step.ranks.gather(own), strict=True)  # type: ignore[assignment]
        self.window = max(windows)
        common: list[Any] = sorted(set.intersection(*layers))  # type: ignore[arg-type]
        weights = (step.params[entry[0]] for entry in common)
        others = (step.params[number] for number in sorted(set.intersection(*squares)))
        return {w: self.layers[w] for w in weights}, {p: self.squares[p] for p in others}

    def age(self) -> None:
        """Let the gradients so far count as one step's, so that newer ones outweigh them."""
        for layer in self.layers.values():
            layer.squares = layer.squares / layer.steps
            layer.inputs = [layer.inputs[0] / layer.steps] if layer.is_embedding else layer.inputs
            layer.steps = 1
