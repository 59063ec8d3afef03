"""Screening for sparse penalties: solve on the likely features, then check all the others."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torch_vr.linear._model.design import COPY_ENTRIES
from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver

_FEWEST_GROUPS = 1000  # kept in any round
_ROOM = 2.5  # groups kept for each one in the support


def worth_screening(problem: Problem) -> bool:
    """Whether a step would spend most of its time on weights that stay zero."""
    design, penalty = problem.design, problem.penalty
    if problem.loss.kinked or not design.has_kernels:
        return False
    if not penalty.sparsifying or design.features < 4 * _FEWEST_GROUPS:
        return False
    if design.sparse:
        return 4 * design.features * problem.loss.outputs > len(design.values)
    return design.samples * _FEWEST_GROUPS <= COPY_ENTRIES


class Screening(FitSolver):
    patience = 10

    def __init__(self, build: Callable[[], FitSolver]) -> None:
        self._build, self._inner = build, build()
        self.name = self._inner.name

    def begin(self, problem: Problem, start: Point | None) -> None:
        self._problem = problem
        self._point = start or problem.certify(problem.null_coef(), problem.null_scores)
        self._chosen: Tensor | None = None
        self._narrow = problem

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        problem, outer = self._problem, self._point
        if self._chosen is None or self._narrow is not problem:
            self._choose()
        assert self._chosen is not None
        if self._narrow is problem:
            return self._inner.advance(tol, limit)
        count, goal = 0, max(tol, min(outer.error / 30, outer.error**2))
        for _ in range(min(limit, self.patience)):
            inner, steps = self._inner.advance(tol, 1)
            count += steps
            if inner.error <= goal:
                break
        coef = problem.design.zeros(*outer.coef.shape)
        coef[self._chosen], coef[-1] = inner.coef[:-1], inner.coef[-1]
        pull = problem.gradient(-inner.dual)[:-1]
        self._point = problem.judge(coef, inner.scores, inner.dual, pull)
        return self._point, count

    def _choose(self) -> None:
        """Select the support, plus the groups with the largest gradients so that it can grow."""
        problem, point = self._problem, self._point
        design, penalty = problem.design, problem.penalty
        priorities = penalty.priorities(point.pull)
        support = penalty.group_norms(point.coef[:-1]) > 0
        priorities[support] = torch.inf
        kept = torch.zeros_like(support)
        size = min(max(int(_ROOM * priorities.isinf().sum()), _FEWEST_GROUPS), len(priorities))
        kept[priorities.topk(size, sorted=False).indices] = True
        chosen = penalty.by_feature(kept).nonzero()[:, 0]
        self._inner, self._chosen = self._build(), chosen
        too_large = not design.sparse and design.samples * len(chosen) > COPY_ENTRIES
        if too_large or 2 * len(chosen) > design.features:
            self._narrow = problem
            self._inner.begin(problem, point)
            return
        penalty = penalty.select(chosen)
        self._narrow = Problem(design.select(chosen), problem.loss, penalty, problem.weights)
        coef = torch.cat([point.coef[chosen], point.coef[-1:]])
        self._inner.begin(
            self._narrow,
            dataclasses.replace(point, coef=coef, pull=point.pull[chosen], gradient=None),
        )
