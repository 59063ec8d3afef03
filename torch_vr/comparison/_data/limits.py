"""The size limits that the readers share."""

MAX_FILE_BYTES = 2**30
MAX_LINES = 2**23
MAX_ENTRIES = 2**26
MAX_CELLS = 2**28
MAX_FEATURES = 2**22
MAX_COLUMNS = 2**16
MAX_CLASSES = 1000
_FEWER_SAMPLES = "compare on a part of the samples, or load them yourself for torch_vr.compare"


def check_limit(count: int, limit: int, what: str, advice: str = _FEWER_SAMPLES) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise ValueError(f"the limit of {limit:,} {what} is passed: {advice}")
