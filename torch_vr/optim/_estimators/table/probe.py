"""Small trial batches that show how a loss really uses its parameters."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.nests import tensors_of
from torch_vr._core.random import host_generator
from torch_vr.optim._estimators.table.rules import by_sample
from torch_vr.optim._estimators.table.samples import Axes, SampleGradients, take
from torch_vr.optim._estimators.table.trace import Call, Key, Trace
from torch_vr.problem import Evaluator, values_replaced


def _growing_axis(small: torch.Size, large: torch.Size) -> int | None:
    """Return the one axis that grew by half from two samples to three."""
    if len(small) != len(large):
        return None
    grown = [axis for axis, (a, b) in enumerate(zip(small, large, strict=True)) if a != b]
    return grown[0] if len(grown) == 1 and 3 * small[grown[0]] == 2 * large[grown[0]] else None


def _close(a: Tensor, b: Tensor, floor: Any = 0.0, tolerance: float = 2e-2) -> bool:
    """Compare loosely: rounding errors, even TF32's, pass, and errors as large as ``b`` do not."""
    if a.is_meta or a.shape != b.shape:
        return a.shape == b.shape
    if not (a.is_floating_point() or a.is_complex()):
        return torch.equal(a, b)
    tolerance = max(tolerance, 16 * max(torch.finfo(t.dtype).eps for t in (a, b)))
    return not bool(
        torch.linalg.vector_norm(a - b) > tolerance * (torch.linalg.vector_norm(b) + floor)
    )


def _same_values(a: Tensor, b: Tensor) -> bool:
    return not a.is_complex() and torch.equal(a.flatten().sort().values, b.flatten().sort().values)


def _outline(data: Any) -> int:
    """Count a batch's containers and items. With lists of strings, this grows with the batch."""
    items = (
        data.values() if hasattr(data, "keys") else data if isinstance(data, list | tuple) else ()
    )
    return 1 + sum(map(_outline, items))


class Probe:
    """Finds each call's sample axis, and checks the rules against one sample at a time.

    Attributes:
        traces: Records of a forward and backward pass on each of two batches from the loader.
        axes: The sample axis of each call that has one.
        data_axes: The sample axis of each tensor in a batch, if batches can be split by sample.
    """

    def __init__(self, evaluator: Evaluator, params: list[Tensor]) -> None:
        self._evaluator, self._params = evaluator, params
        source, self._alone = evaluator.source, evaluator.sampling.batch_size == 1
        self.traces = [self._trace(batch) for batch in source.draw(2, host_generator(0))]
        few = next(source.draw(1, host_generator(0), size=min(3, evaluator.sampling.batch_size)))
        self._few, self._few_count = evaluator.data(few), evaluator.count(few)
        calls = {key: (t, call) for t in self.traces for key, call in t.calls.items()}
        if self._alone:
            self.data_axes: Axes | None = [None] * len(tensors_of(self._few))
            self._repeats = [self._trace(source.repeat(1)) for _ in range(2)]
            self.axes = dict.fromkeys(calls, 0)
            return
        two, three = source.repeat(2), source.repeat(3)
        self.data_axes = self._find_data_axes(evaluator.data(two), evaluator.data(three))
        try:
            self._repeats = [self._trace(two), self._trace(three)]
        except Exception as error:
            error.add_note(
                "To find the samples in each layer, a gradient table runs the loss on batches of "
                'two and three. If this model needs whole batches, pass table_rows="batch".'
            )
            raise
        found = {key: self._find_axis(key, *seen) for key, seen in calls.items()}
        self.axes = {key: axis for key, axis in found.items() if axis is not None}

    def _trace(self, batch: Any) -> Trace:
        evaluator = self._evaluator
        return Trace(evaluator, self._params, evaluator.data(batch), evaluator.count(batch))

    def _trace_of(self, positions: list[int]) -> Trace:
        data = take(self._few, self.data_axes or [], positions)
        return Trace(self._evaluator, self._params, data, len(positions))

    @staticmethod
    def _find_data_axes(two: Any, three: Any) -> Axes | None:
        if _outline(two) != _outline(three):
            return None
        pairs = list(zip(tensors_of(two), tensors_of(three), strict=True))
        axes = [_growing_axis(a.shape, b.shape) for a, b in pairs]
        splits = all(
            a.shape == b.shape if axis is None else a.shape[axis] == 2
            for (a, b), axis in zip(pairs, axes, strict=True)
        )
        return axes if splits and any(axis is not None for axis in axes) else None

    def _find_axis(self, key: Key, trace: Trace, call: Call) -> int | None:
        two, three = (repeat.calls.get(key) for repeat in self._repeats)
        if two is not None and three is not None:
            axis = _growing_axis(two.leading, three.leading)
            # If a mask routes samples to the layer, its input grows with copies of one sample but
            # is not a multiple of a real batch's size.
            sizes = [(t.calls[key].leading, t.samples) for t in self.traces if key in t.calls]
            fits = axis is not None and all(s[axis] and not s[axis] % n for s, n in sizes)
            return axis if fits else None
        matching = [axis for axis, size in enumerate(call.leading) if size == trace.samples]
        return matching[0] if len(matching) == 1 else None  # a branch that only some batches take

    def reached(self) -> set[Tensor]:
        """Return the parameters that the loss was seen to depend on."""
        return {param for t in self.traces + self._repeats for param in (*t.inside, *t.outside)}

    def covered(self, allow_penalties: bool) -> set[Tensor]:
        """Return the parameters whose per-sample gradients the rules can compute.

        A parameter may also be used outside the calls with a rule, if that part of its gradient is
        the same for every batch, as a penalty's is: it has no variance to remove.
        """
        first, second = self.traces
        calls = first.calls | second.calls
        covered = {param for call in calls.values() for param in call.params.values()}
        for key in calls.keys() - self.axes.keys():
            covered -= set(calls[key].params.values())
        for param in first.outside.keys() | second.outside.keys():
            parts = [trace.outside.get(param) for trace in (first, second, self._repeats[0])]
            steady = (
                allow_penalties
                and not param.is_meta
                and all(
                    part is not None and _close(part, first.outside[param], tolerance=1e-6)
                    for part in parts
                )
            )
            if not steady:
                covered.discard(param)
        return covered - self._refuted(calls) - self._reordered() if covered else covered

    def _refuted(self, calls: dict[Key, Call]) -> set[Tensor]:
        """Return the parameters whose rules disagree with running each sample separately."""
        with self._evaluator.isolation.samples_independent():
            together = Trace(self._evaluator, self._params, self._few, self._few_count)
            splits = self.data_axes is not None and not self._alone
            singles = [self._trace_of([i, i]) for i in range(self._few_count if splits else 0)]
        rows, total = together.rows(self.axes), together.inside
        floor = (
            1e-3 * max((g.norm() for g in total.values()), default=0) if self._has_values() else 0
        )
        wrong = {p for p in rows if p in total and not _close(rows[p].mean(0), total[p], floor)}
        losses = [single.loss for single in singles]
        if singles and _close(torch.stack(losses).mean(), together.loss, tolerance=1e-4):
            for param in rows:
                alone = [single.inside.get(param, torch.zeros_like(param)) for single in singles]
                if not _close(rows[param], torch.stack(alone), floor):
                    wrong.add(param)
        elif not self._alone:
            # If the loss is random or couples its samples, there is no reference to compare with.
            # Trust an axis with one entry per sample, but not one that mixes samples and positions.
            for trace in self.traces:
                for key, call in trace.calls.items():
                    if key in self.axes and call.leading[self.axes[key]] != trace.samples:
                        wrong.update(call.params.values())
        return wrong

    def _reordered(self) -> set[Tensor]:
        """Return the parameters of calls that see the batch in another order, as after a sort."""
        evaluator, source = self._evaluator, self._evaluator.source
        batch = next(source.draw(1, host_generator(1)))
        data, count = evaluator.data(batch), evaluator.count(batch)
        order = [*range(1, count), 0]
        if self._alone or not self._has_values():
            return set()
        if self.data_axes is not None:
            rotated = take(data, self.data_axes, order)
        elif source.fetches:
            rotated = evaluator.data(next(source.fetch([batch.indices[order]])))
        else:
            return set()

        def trace(data: Any) -> Trace:
            with evaluator.isolation(), evaluator.isolation.samples_independent():
                return Trace(evaluator, self._params, data, count)

        before, after = trace(data), trace(rotated)
        steady, wrong = _close(after.loss, before.loss, tolerance=1e-4), set[Tensor]()
        for key in self.axes.keys() & before.calls.keys() & after.calls.keys():
            old, new = before.calls[key], after.calls[key]
            if old.inputs.shape == new.inputs.shape and not old.leading.numel() % count:
                arranged = old.rule.input_dims, self.axes[key], count
                was, now = (by_sample(call.inputs, *arranged) for call in (old, new))
                # If the loss is random, only an input that did not change at all proves a sort.
                if not _close(now, was[order]) and (steady or _close(now, was)):
                    wrong.update(old.params.values())
        return wrong

    def collate_reorders(self) -> bool:
        """Tell whether ``collate_fn`` reorders a batch's samples but not their indices."""
        source = self._evaluator.source
        if not source.fetches or self._alone:
            return False
        indices = source.draw_indices(1, host_generator(1))[0]
        one, same, other = source.fetch([indices, indices, indices.flip(0)])
        if not torch.equal(other.indices.cpu(), indices.flip(0)):
            return False  # the indices were sorted along
        for a, b, c in zip(*(tensors_of(batch.data) for batch in (one, same, other)), strict=False):
            if a.layout == torch.strided and not a.is_meta and torch.equal(a, b):
                axes = [axis for axis, size in enumerate(a.shape) if size == len(indices)]
                if (
                    axes
                    and not any(torch.equal(a.flip(axis), c) for axis in axes)
                    and _same_values(a, c)
                ):
                    return True
        return False

    def _has_values(self) -> bool:
        return not self._params[0].is_meta

    def fixed_inputs(self) -> set[Key]:
        """Return the calls whose input depends on nothing but the sample."""
        pairs = [(self._repeats[0], self._repeats[1])]
        if self.data_axes is not None:
            mates = ([0], [0]) if self._alone else ([0, 0], [0, self._few_count - 1])
            before = self._trace_of(mates[0])
            trainable = self._evaluator.trainable()
            with values_replaced(trainable, [param.detach() * 0.75 for param in trainable]):
                pairs.append((before, self._trace_of(mates[1])))

        def first_input(trace: Trace, key: Key) -> Tensor | None:
            call = trace.calls.get(key)
            if call is None or call.inputs.requires_grad:
                return None
            return by_sample(call.inputs, call.rule.input_dims, self.axes[key], trace.samples)[0]

        def same(a: Tensor | None, b: Tensor | None) -> bool:
            return a is not None and b is not None and _close(a, b, tolerance=1e-5)

        return {
            key
            for key in self.axes
            if all(same(first_input(a, key), first_input(b, key)) for a, b in pairs)
        }

    def fallback(self, params: list[Tensor]) -> SampleGradients | None:
        """Return the fastest way that works to get these parameters' gradients sample by sample."""
        if self.data_axes is None or not params:
            return None

        def attempt(copies: int, vectorised: bool) -> tuple[SampleGradients, list[Tensor]] | None:
            way = SampleGradients(params, self.data_axes or [], copies, vectorised)
            with contextlib.suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)  # a broadcast, or a slow vmap
                return way, way(self._evaluator, self._few, self._few_count)
            return None

        for copies in (1, 2):
            if loop := attempt(copies, False):
                fast = None if self._alone else attempt(copies, True)
                agrees = fast and all(_close(a, b) for a, b in zip(fast[1], loop[1], strict=True))
                return fast[0] if fast and agrees else loop[0]
        return None


@contextlib.contextmanager
def zeros_disturbed(params: list[Tensor]) -> Iterator[None]:
    """Temporarily randomise all-zero parameters, since zero gradients would pass every check."""
    generator = host_generator(0)
    zeros = [param for param in params if not param.is_meta and not param.any()]
    noise = [(0.05 * torch.rand(p.shape, generator=generator, device="cpu")).to(p) for p in zeros]
    with values_replaced(zeros, noise) if zeros else contextlib.nullcontext():
        yield
