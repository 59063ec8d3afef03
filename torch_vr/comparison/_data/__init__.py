"""The command's data: a reader for each format, and the conversion of samples to tensors."""

from torch_vr.comparison._data.dataset import Dataset, Notes, Request
from torch_vr.comparison._data.files import check_suits, load_file

__all__ = ["Dataset", "Notes", "Request", "check_suits", "load_file"]
