"""The choice of a graph's backend."""

from torch_vr._core.dispatch import has_kernels
from torch_vr.maxcut._backend import Backend
from torch_vr.maxcut._graph import Graph
from torch_vr.maxcut._tensor_backend import TensorBackend


def choose_backend(graph: Graph) -> Backend:
    if not has_kernels(graph.device):
        return TensorBackend(graph)
    from torch_vr.maxcut._kernel_backend import KernelBackend

    return KernelBackend(graph)
