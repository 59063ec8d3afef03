"""What the loop in `driver` asks of a method."""

from torch_vr.linear._model.problem import Point, Problem


class FitSolver:
    """A method, with its state on one problem."""

    name: str
    patience = 30  # certificates without progress, after which the method counts as stalled
    hopeless = False  # set by a method on trial that expects to lose to Newton's

    def begin(self, problem: Problem, start: Point | None) -> None:
        """Start from a point certified for ``problem``, or from zero weights."""
        raise NotImplementedError

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        """Take from 1 to ``limit`` iterations; return the point reached and their number."""
        raise NotImplementedError
