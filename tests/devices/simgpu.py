"""A stand-in GPU: import this module, then use the device "sim". It changes the process for good.

Tensors are plain tensors on a PrivateUse1 device whose memory is the host's. As on CUDA, mixed
devices and CPU generators are refused, the device has its own random stream, backward runs on a
device thread, and products follow ``torch.backends.cuda.matmul.fp32_precision`` (TF32). Layouts
are dense only.

Attributes:
    log: Counts of "launch", "read", "blocking upload" and "async upload".
    sites: The same counts by (kind, the library's file and line).
    seen: The (operation, dtype) pairs that have run.
    options: With ``options["float64"] = False`` the device lacks double precision, as MPS does.
"""

import collections
import contextlib
import sys

import torch
from torch.utils import backend_registration

log, sites, seen = collections.Counter(), collections.Counter(), set()
options = {"float64": True}

_aten = torch.ops.aten
_stream = torch.Generator().manual_seed(0)
_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# Operations that wait for the device, to learn their result's shape or status.
_WAITING = (
    "nonzero",
    "unique",
    "masked_select",
    "bincount",
    "repeat_interleave",
    "equal",
    "linalg_eigh",
    "linalg_svd",
)
_PRODUCTS = ("mm", "bmm", "addmm", "addmm_", "baddbmm", "convolution", "convolution_backward")
_INDEXING = ("index", "_index_put_impl_", "index_put_")
_WITHOUT_CPU_KERNEL = ("copy_", "convolution", "convolution_backward")


class _Backend(backend_registration._DummyBackendModule):
    def manual_seed_all(self, seed):
        _stream.manual_seed(seed + 1)

    def get_rng_state(self, device=None):
        return _stream.get_state()

    def set_rng_state(self, state, device=None):
        _stream.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("sim", _Backend())
DEVICE = torch.device("sim", 0)


def _on_device(x):
    return isinstance(x, torch.Tensor) and x.device.type == "sim"


def _count(kind):
    log[kind] += 1
    frame = sys._getframe()
    while frame and "/torch_vr/" not in frame.f_code.co_filename:
        frame = frame.f_back
    if frame:
        sites[kind, f"{frame.f_code.co_filename.split('/torch_vr/')[-1]}:{frame.f_lineno}"] += 1


def _point_at(tensor, host):
    """Make the device tensor show the host tensor's memory."""
    memory, storage = host.untyped_storage(), tensor.untyped_storage()
    if getattr(storage, "host", None) is not memory or storage.data_ptr() != memory.data_ptr():
        storage = torch._C._construct_storage_from_data_pointer(
            memory.data_ptr(), DEVICE, memory.nbytes()
        )
        storage.host = memory
    _aten.set_.source_Storage_storage_offset.redispatch(
        _CPU, tensor, storage, host.storage_offset(), host.shape, host.stride()
    )
    return tensor


def _to_device(host):
    if not options["float64"] and host.dtype in (torch.float64, torch.complex128):
        raise TypeError("this device has no float64")
    return _point_at(torch._C._acc.create_empty_tensor((0,), host.dtype), host.resolve_conj())


def _to_host(x):
    if isinstance(x, torch.device):
        return torch.device("cpu")
    if not _on_device(x):
        return x
    host = torch.empty(0, dtype=x.dtype, device="cpu")
    host.set_(x.untyped_storage().host, x.storage_offset(), x.shape, x.stride())
    torch._C._set_conj(host, x.is_conj())
    torch._C._set_neg(host, x.is_neg())
    return host


def _rounded_to_tf32(x):
    if not isinstance(x, torch.Tensor) or x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _check_and_count(op, name, args, tensors):
    if name == "copy_" and _on_device(args[0]) != _on_device(args[1]):
        upload = "async upload" if args[2:] and args[2] else "blocking upload"
        _count("read" if _on_device(args[1]) else upload)
    elif name == "_local_scalar_dense":
        _count("read")
    elif not name.startswith(("empty", "resize")):
        if strays := [x for x in tensors if not _on_device(x) and x.ndim]:
            indexing = name in _INDEXING and _on_device(args[0])
            if not indexing or any(x.is_floating_point() for x in strays):
                raise RuntimeError(f"{op}: expected all tensors on one device, found sim and cpu")
            _count("blocking upload")
        masked = name == "index" and any(x.dtype == torch.bool for x in tensors[1:])
        if masked or any(part in name for part in _WAITING):
            _count("read")
        _count("launch")


@contextlib.contextmanager
def _own_random_stream():
    kept = torch.get_rng_state()
    torch.set_rng_state(_stream.get_state())
    try:
        yield
    finally:
        _stream.set_state(torch.get_rng_state())
        torch.set_rng_state(kept)


def _mapped(function, x):
    """Like torch's ``tree_map``, which would take most of the tests' time."""
    if isinstance(x, dict):
        return {key: _mapped(function, value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return type(x)([_mapped(function, value) for value in x])
    return function(x)


def _run_on_host(op, name, args, kwargs):
    if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        at = 1 if "add" in name else 0
        args = (*args[:at], *map(_rounded_to_tf32, args[at : at + 2]), *args[at + 2 :])
    # Python numbers come back from the dispatcher unwrapped, which only the packet accepts.
    has_number = any(
        str(declared.type) == "Tensor" and isinstance(x, int | float)
        for declared, x in zip(op._schema.arguments, args, strict=False)
    )
    is_random = torch.Tag.nondeterministic_seeded in op.tags
    with _own_random_stream() if is_random else contextlib.nullcontext():
        return (op.overloadpacket if has_number else op)(*args, **kwargs)


def _kernel(op):
    name = op._schema.name.removeprefix("aten::")

    def run(*args, **kwargs):
        leaves = []
        _mapped(leaves.append, (args, kwargs))
        tensors = [x for x in leaves if isinstance(x, torch.Tensor)]
        _check_and_count(op, name, args, tensors)
        if any(isinstance(x, torch.Generator) for x in leaves):
            raise RuntimeError(f"{op}: a CPU generator")
        seen.add((str(op), str(tensors[0].dtype) if tensors else ""))
        arguments = []

        def unwrap(x):
            host = _to_host(x)
            if isinstance(x, torch.Tensor):
                arguments.append((x, host))
            return host

        def wrap(y):
            for x, host in arguments:
                if y is host:
                    resized = x.shape != y.shape or x.stride() != y.stride()
                    return _point_at(x, y) if _on_device(x) and resized else x
            return _to_device(y) if isinstance(y, torch.Tensor) else y

        return _mapped(wrap, _run_on_host(op, name, *_mapped(unwrap, (args, kwargs))))

    return run


def _view_kernel(op):
    return lambda *args, **kwargs: op.redispatch(_CPU, *args, **kwargs)


def _register_kernels():
    library = torch.library.Library("aten", "IMPL")
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        if not name.startswith("aten::") or has_kernel(name, "CompositeImplicitAutograd"):
            continue
        base, _, overload = name.removeprefix("aten::").partition(".")
        op = getattr(getattr(_aten, base), overload or "default")
        if op.is_view or base == "set_":
            if has_kernel(name, "CPU"):
                library.impl(op, _view_kernel(op), "PrivateUse1")
        elif has_kernel(name, "CPU") or base in _WITHOUT_CPU_KERNEL or base.startswith("_foreach"):
            library.impl(op, _kernel(op), "PrivateUse1")
    return library


_library = _register_kernels()  # the kernels last as long as this object

# As for CUDA, `model.to` must keep the Parameter objects. There is no caching or pinning allocator.
torch.__future__.set_swap_module_params_on_conversion(True)
torch.accelerator.empty_cache = lambda: None
torch.Tensor.pin_memory = lambda self, *_: self
