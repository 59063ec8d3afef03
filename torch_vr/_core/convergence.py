"""The warning that every solver gives when it stops short."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before its certificate met the tolerance, or a method may not converge.

    The message says what to try. A solver's result is still returned, with ``converged`` false.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", torch_vr.ConvergenceWarning)  # make it fatal
    """
