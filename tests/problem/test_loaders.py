import pytest
import torch
from hypothesis import given, strategies as st
from torch.utils.data import DataLoader

from torch_vr import FixedBatchSampler, Indexed, IndexedBatch, ShardSampler, TensorLoader


def orders(loader):
    return [batch.indices.tolist() for batch in loader]


@given(st.integers(1, 50), st.integers(1, 60), st.sampled_from(["shuffle", "batches"]))
def test_a_pass_holds_each_sample_once(samples, batch_size, sampling):
    loader = TensorLoader(torch.arange(samples) * 2, batch_size=batch_size, sampling=sampling)
    batches = list(loader)
    assert len(batches) == len(loader)
    assert sorted(torch.cat([batch.indices for batch in batches]).tolist()) == list(range(samples))
    assert all(torch.equal(batch.data[0], batch.indices * 2) for batch in batches)
    assert max(len(batch.indices) for batch in batches) <= batch_size


def test_the_order_follows_the_generator_or_the_global_seed():
    def loader(generator=None):
        return TensorLoader(torch.zeros(20), batch_size=6, generator=generator)

    assert orders(loader(torch.Generator().manual_seed(3))) == orders(loader(torch.manual_seed(3)))
    torch.manual_seed(4)
    first = orders(loader())
    assert first != orders(loader())
    torch.manual_seed(4)
    assert first == orders(loader())


def test_a_seed_is_not_a_generator():
    with pytest.raises(TypeError, match=r"torch\.Generator, got 3"):
        ShardSampler(range(4), generator=3)


def test_importance_sets_the_frequencies():
    loader = TensorLoader(torch.zeros(3), batch_size=30_000, importance=torch.tensor([1, 2, 7]))
    shares = next(iter(loader)).indices.bincount() / 30_000
    torch.testing.assert_close(shares, torch.tensor([0.1, 0.2, 0.7]), rtol=0, atol=0.01)


@given(st.integers(0, 4), st.sampled_from(["shuffle", "uniform", "batches"]))
def test_a_loader_resumes_within_a_pass(taken, sampling):
    first, second = (
        TensorLoader(
            torch.zeros(20),
            batch_size=6,
            sampling=sampling,
            generator=torch.Generator().manual_seed(s),
        )
        for s in (0, 1)
    )
    running = iter(first)
    for _ in range(taken):
        next(running)
    second.load_state_dict(first.state_dict())
    assert [orders(second), orders(second)] == [orders(running), orders(first)]


@pytest.mark.parametrize(
    ("tensors", "options", "cause"),
    [
        ([torch.zeros(3), torch.zeros(4)], {}, "same number"),
        ([torch.zeros(0)], {}, "empty"),
        ([[1, 2]], {}, "needs tensors"),
        ([torch.zeros(3)], {"batch_size": 0}, "batch_size"),
        ([torch.zeros(3)], {"sampling": "random"}, "sampling"),
        ([torch.zeros(3)], {"importance": torch.tensor([1.0, 0, 1])}, "positive"),
        ([torch.zeros(3)], {"importance": torch.ones(2)}, "shape"),
    ],
)
def test_bad_arguments_are_named(tensors, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        TensorLoader(*tensors, **{"batch_size": 2} | options)


def test_indexed_keeps_the_structure_of_samples():
    dataset = [{"x": torch.full((2,), i), "name": str(i)} for i in range(5)]
    for batch in DataLoader(Indexed(dataset), batch_size=2, shuffle=True):
        assert isinstance(batch, IndexedBatch)
        assert torch.equal(batch.data["x"][:, 0], batch.indices)
        assert batch.data["name"] == [str(i) for i in batch.indices.tolist()]


@given(st.integers(4, 40), st.integers(1, 4))
def test_shards_are_fixed_disjoint_and_equally_long(samples, world):
    samplers = [ShardSampler(range(samples), world, rank) for rank in range(world)]
    shards = [list(sampler) for sampler in samplers]
    assert sorted(i for shard in shards for i in set(shard)) == list(range(samples))
    assert {len(shard) for shard in shards} == {len(samplers[0])}
    assert [set(sampler) for sampler in samplers] == [set(shard) for shard in shards]
    batchers = [FixedBatchSampler(sampler, 3) for sampler in samplers]
    assert len({len(list(batcher)) for batcher in batchers}) == 1
    assert sorted(i for b in batchers for batch in b for i in batch) == list(range(samples))


def test_a_shard_is_reshuffled_and_set_epoch_repeats_a_pass():
    sampler = ShardSampler(range(40), 2, 0)
    first, second = list(sampler), list(sampler)
    sampler.set_epoch(1)
    assert first != second == list(sampler)
