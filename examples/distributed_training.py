"""SAGA under DDP. Run with: torchrun --standalone --nproc-per-node 2 distributed_training.py"""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

import torch_vr


def loss_fn(model, data):
    x, y = data
    return F.cross_entropy(model(x), y)


def main():
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    dataset = torch_vr.Indexed(TensorDataset(torch.randn(511, 20), torch.randint(3, (511,))))
    model = DistributedDataParallel(torch.nn.Linear(20, 3))

    # Each sample stays on one rank, so each rank holds only its share of the table.
    loader = DataLoader(dataset, batch_size=16, sampler=torch_vr.ShardSampler(dataset))
    problem = torch_vr.FiniteSum(model, loss_fn, loader)
    optimizer = torch_vr.SAGA(model.parameters(), problem)

    for epoch in range(40):
        loader.sampler.set_epoch(epoch)
        for batch in loader:
            optimizer.zero_grad()
            optimizer.loss(batch).backward()
            optimizer.step()
    gradient = problem.full_gradient()  # a collective: every rank calls it
    if dist.get_rank() == 0:
        print("gradient norm", torch.nn.utils.get_total_norm(gradient).item())
    dist.barrier()  # gloo can abort if the process exits right after a collective on tensors
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
