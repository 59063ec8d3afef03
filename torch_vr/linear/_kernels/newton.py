"""The passes over the scores in a Newton step, which do not read the data."""

from torch_vr.linear._kernels.formulas import sample_curvature, sample_derivative
from torch_vr.linear._kernels.rows import Array, entry


@entry
def move_scores(
    loss: tuple,
    weights: Array,
    scores: Array,
    change: Array,
    length: float,
    moved: Array,
    derivatives: Array,
) -> float:
    """Fill in the scores and derivatives at ``length`` along ``change``, and return the slope."""
    slope = 0.0
    for i in range(len(weights)):
        for c in range(scores.shape[1]):
            moved[i, c] = scores[i, c] + length * change[i, c]
        sample_derivative(loss, i, moved[i], derivatives[i])
        for c in range(scores.shape[1]):
            slope += weights[i] * derivatives[i, c] * change[i, c]
    return slope


@entry
def stale_samples(
    loss: tuple,
    weights: Array,
    derivatives: Array,
    pair: tuple[int, int],
    slack: float,
    held: Array,
    rows: Array,
    amounts: Array,
) -> tuple[int, int]:
    """List the samples whose weighted curvature differs from ``held`` by a fraction ``slack``.

    It updates their ``held`` and writes the changes to ``amounts``. Returns their number, and the
    number of samples with non-zero curvature.
    """
    count, curved = 0, 0
    for i in range(len(weights)):
        new = weights[i] * sample_curvature(loss, i, derivatives, pair[0], pair[1])
        change = new - held[i]
        stale = abs(change) > slack * new
        rows[count], amounts[count] = i, change
        count += stale
        held[i] = new if stale else held[i]
        curved += held[i] != 0
    return count, curved
