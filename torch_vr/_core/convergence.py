"""The warning that every solver gives when it stops short."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before reaching its tolerance, or an optimizer may not converge.

    The message says what to try. A solver's result is still returned, with ``converged`` false.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", torch_vr.ConvergenceWarning)  # make it fatal
    """
