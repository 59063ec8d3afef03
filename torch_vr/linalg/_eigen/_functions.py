"""A caller's matrix-vector functions, applied to blocks of vectors."""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.checks import check_count
from torch_vr._core.precision import autocast_dtype
from torch_vr._numerics.vectors import LinearMap, chunks


class Functions:
    """The functions v ↦ Av and u ↦ Aᴴu, with the attributes of a tensor A and its products.

    ``size`` is A's shape. Without an ``adjoint``, A is square and ``size`` is the shape of v.
    ``size``, ``dtype`` and ``device`` default to the first function's attributes.

    Attributes:
        requires_grad: Whether any product so far has required a gradient.
    """

    def __init__(
        self, forward: LinearMap, adjoint: LinearMap | None, size: Any, dtype: Any, device: Any
    ) -> None:
        size = getattr(forward, "size", None) if size is None else size
        if size is None:
            raise TypeError("a function needs size=, the length of the vectors that it takes")
        lengths = size if isinstance(size, Sequence) and size else [size]
        shape = [check_count("size", length) for length in lengths]
        dtype = dtype or getattr(forward, "dtype", torch.get_default_dtype())
        if not isinstance(dtype, torch.dtype) or not (dtype.is_floating_point or dtype.is_complex):
            raise TypeError(f"dtype must be a floating-point or complex torch.dtype, got {dtype!r}")
        if device is None:
            device = getattr(forward, "device", torch.get_default_device())
        self.forward, self.adjoint = forward, forward if adjoint is None else adjoint
        self.shape = torch.Size([*shape, shape[-1]] if adjoint is None else shape)
        self.dtype, self.device, self.requires_grad = dtype, torch.device(device), False
        self.autocast = autocast_dtype(self.device)

    def times(self, vectors: Tensor) -> Tensor:
        return self._apply(self.forward, vectors, self.shape[-2])

    def adjoint_times(self, vectors: Tensor) -> Tensor:
        return self._apply(self.adjoint, vectors, self.shape[-1])

    def _apply(self, function: LinearMap, vectors: Tensor, length: int) -> Tensor:
        products = [self._call(function, vector, length) for vector in chunks(vectors, 1, 1)]
        return torch.cat(products, 1) if products[1:] else products[0]

    def _call(self, function: LinearMap, vector: Tensor, length: int) -> Tensor:
        shape, image_shape = (*self.shape[:-2], vector.shape[2]), (*self.shape[:-2], length)
        # A copy, since the function may write to it; and it may well use autograd inside.
        argument = vector.reshape(shape).to(self.dtype, copy=True)
        with torch.enable_grad(), contextlib.ExitStack() as stack:
            if self.autocast:  # the solver suspends it, but the function is the caller's code
                stack.enter_context(torch.autocast(self.device.type, self.autocast))
            product = function(argument)
        if not isinstance(product, Tensor):
            raise TypeError(f"the function must return a tensor, got {type(product).__name__}")
        if product.shape != image_shape:
            raise ValueError(
                f"the function must turn the shape {shape} into {image_shape}, "
                f"but it returned {tuple(product.shape)}"
            )
        if product.is_complex() and not self.dtype.is_complex:
            raise TypeError(f"the function returned {product.dtype}: pass that as dtype")
        self.requires_grad |= product.requires_grad
        # Copied at once, since the function may return the same buffer every time.
        return product.to(vector.dtype, copy=True).reshape(len(vector), 1, -1)
