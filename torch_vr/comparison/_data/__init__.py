"""The command's data: a reader for each format, and the conversion of samples to tensors."""

from torch_vr.comparison._data.builtin import IMAGE_NAMES, NAMES, load_digits, load_images
from torch_vr.comparison._data.dataset import Dataset, Notes
from torch_vr.comparison._data.files import Request, load_file
from torch_vr.comparison._data.sparse import SparseLinear

__all__ = [
    "IMAGE_NAMES",
    "NAMES",
    "Dataset",
    "Notes",
    "Request",
    "SparseLinear",
    "load_digits",
    "load_file",
    "load_images",
]
