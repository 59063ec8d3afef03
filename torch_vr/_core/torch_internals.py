"""Every use of torch's or Lightning's private API. Each has a test that fails if it changes."""

import copy
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

# Operations on lists of tensors, each in one launch.
FOREACH = ("add", "add_", "copy_", "div_", "lerp_", "mul", "mul_", "norm", "sub", "sub_", "zero_")
foreach = SimpleNamespace(**{name: getattr(torch, f"_foreach_{name}") for name in FOREACH})


def fused_adam_(
    params: list[Tensor],
    grads: list[Tensor],
    means: list[Tensor],
    squares: list[Tensor],
    betas: tuple[float, float],
    eps: float,
) -> None:
    """Take Adam's step with lr=1 and no bias correction, in one pass over the memory.

    The kernel checks nothing: the tensors must be contiguous, and agree in shape and dtype.
    """
    late = [torch.full((), 1e30, dtype=torch.float32, device=params[0].device)] * len(params)
    settings: dict[str, Any] = {"lr": 1.0, "weight_decay": 0.0, "amsgrad": False, "maximize": False}
    torch._fused_adam_(
        params, grads, means, squares, [], late, beta1=betas[0], beta2=betas[1], eps=eps, **settings
    )


class PlainSubclass(Tensor):
    """A base of tensor subclasses on which every operation returns a plain tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]


# ``torch.compiler.disable``, without importing the compiler until the function is first called.
never_compiled = torch._disable_dynamo


def step_is_observed(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a step hook or the profiler is active for this optimizer."""
    return bool(
        optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
        or torch.autograd._profiler_enabled()
    )


def optimizer_hooks(optimizer: torch.optim.Optimizer, event: str) -> list[Callable[..., Any]]:
    """The hooks that ``register_<event>_hook`` added."""
    return list(getattr(optimizer, f"_optimizer_{event}_hooks").values())


def after_backward(callback: Callable[[], None]) -> None:
    """From inside a backward pass, have ``callback`` run when the pass is over."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def write_count(tensor: Tensor) -> int:
    """A number that grows whenever the tensor is changed in place."""
    return tensor._version


def is_view(tensor: Tensor) -> bool:
    """Whether autograd treats the tensor as a view of another."""
    return tensor._is_view()


def is_traced(tensor: Tensor) -> bool:
    """Whether ``torch.compile`` or ``torch.func`` is tracing, so that values cannot be read."""
    return torch.compiler.is_compiling() or torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def stored_indices(coo: Tensor) -> Tensor:
    """A COO tensor's indices as they are stored: the public method needs it coalesced."""
    return coo._indices()


def run_recorded_operations() -> None:
    """Make the lazy device compute what it has recorded."""
    from torch._lazy import mark_step

    mark_step()


def saved_by(node: Any, name: str) -> Any:
    """What an autograd node keeps for backward under that name, or None if it has no such thing."""
    return getattr(node, f"_saved_{name}", None)


def saves_through_hook(node: Any, name: str) -> bool:
    """Whether activation checkpointing, or the like, keeps that tensor in the node's place."""
    if (saved := getattr(node, f"_raw_saved_{name}", None)) is None:
        return False
    if hasattr(saved, "unpack_hook"):
        return saved.unpack_hook is not None
    # Before torch 2.10, hooks show only in that a second pair is refused. A pair that is accepted
    # stays, and takes over autograd's check for changes in place.
    if (key := f"torch_vr.{name}") not in node.metadata:
        node.metadata[key] = False
        try:
            saved.register_hooks(lambda tensor: (tensor.detach(), tensor._version), _unchanged)
        except RuntimeError as error:
            node.metadata[key] = "already been set" in str(error)
    return bool(node.metadata[key])


def _unchanged(packed: tuple[Tensor, int]) -> Tensor:
    if packed[0]._version != packed[1]:
        raise RuntimeError(
            "one of the variables needed for gradient computation has been modified by an inplace "
            f"operation: a tensor of shape {tuple(packed[0].shape)}"
        )
    return packed[0]


def output_shape(node: Any) -> torch.Size:
    """The shape of the first output of an autograd node's operation."""
    return torch.Size(node._input_metadata[0].shape)


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The dictionary in which the module keeps its parameters."""
    return module._parameters


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The dictionary in which the module keeps its buffers."""
    return module._buffers


def without_compile(module: nn.Module) -> nn.Module:
    """The module that ``torch.compile`` wrapped, or else the module itself."""
    return getattr(module, "_orig_mod", module)


def is_compiled(function: Any) -> bool:
    """Whether calling this function or module runs ``torch.compile``."""
    if isinstance(function, nn.Module) and (
        without_compile(function) is not function or function._compiled_call_impl
    ):
        return True
    return hasattr(getattr(function, "forward", function), "_torchdynamo_orig_callable")


def inside_ddp_forward() -> bool:
    """Whether the caller runs within the forward pass of a ``DistributedDataParallel``."""
    return nn.parallel.DistributedDataParallel._get_active_ddp_module() is not None


def index_sampler_wrapped(kind: Any, wrap: Callable[[Any], Any]) -> dict[str, Any]:
    """Members with which a ``DataLoader`` subclass draws its indices from ``wrap(sampler)``."""
    return {"_index_sampler": property(lambda self: wrap(kind._index_sampler.fget(self)))}


def without_workers(loader: Any) -> Any:
    """The loader, or a shallow copy of it that does not share its persistent workers."""
    if isinstance(loader, torch.utils.data.DataLoader) and loader._iterator is not None:
        loader = copy.copy(loader)
        loader._iterator = None
    return loader


def map_lightnings_loader(trainer: Any, function: Callable[[Any], Any]) -> None:
    """Apply a function to the loader that Lightning trains on, and to any it asks for later."""
    combined, source = trainer.fit_loop._combined_loader, trainer.fit_loop._data_source
    combined.flattened, request = list(map(function, combined.flattened)), source.dataloader
    source.dataloader = lambda: function(request())
