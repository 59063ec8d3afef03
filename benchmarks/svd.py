"""`svd` against SciPy, scikit-learn and torch, and `power_method` for many eigenvalues.

Usage: python -m benchmarks.svd [dense] [sparse] [batch] [eigen]
"""

import functools
import math
import time

import numpy as np
import scipy.sparse.linalg
import torch
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from benchmarks.harness import DATA, fashion_mnist, run_sections, write_table
from benchmarks.linalg import alone, read
from torch_vr._core.tensors import as_tensor
from torch_vr.linalg import power_method, svd

RESIDUAL = 1e-5


def residual(A, U, S, Vh):
    """The largest of ‖Av − σu‖ and ‖Aᵀu − σv‖, over σ₁."""
    U, S, V = np.asarray(U), np.asarray(S), np.asarray(Vh).T
    errors = (np.linalg.norm(M @ x - y * S, axis=0).max() for M, x, y in ((A, V, U), (A.T, U, V)))
    return max(errors) / S.max()


def seconds_to_residual(A, calls, limit=math.inf):
    """The time of the first accurate call, or inf once an inaccurate one takes over ``limit``."""
    for call in calls:
        time.sleep(0.2)
        start = time.perf_counter()
        try:
            found = call()
        except np.linalg.LinAlgError:
            continue
        seconds = time.perf_counter() - start
        if residual(A, *found) <= RESIDUAL:
            return seconds if seconds > 1.3 * limit else alone(call, 3)
        if seconds > limit:
            break
    return math.inf


def peers(A, k):
    """Each peer's settings, from the cheapest to the most accurate."""
    tensor, svds = as_tensor("A", A), functools.partial(scipy.sparse.linalg.svds, A, k, rng=0)
    tensor, rounds = (
        tensor if tensor.layout == torch.strided else tensor.to_sparse_coo(),
        2 ** np.arange(1, 8),
    )

    def lowrank(count):
        U, S, V = torch.svd_lowrank(tensor, 2 * k + 10, count)
        return U[:, :k], S[:k], V[:, :k].T

    def sketched(count):
        return randomized_svd(A, k, n_oversamples=k + 10, n_iter=count, random_state=0)

    # `svds` squares its tolerance.
    tolerances = [10 ** (-half / 2) for half in range(3, 9)]
    return {
        name: [functools.partial(svds, tol=tol, solver=name.lower()) for tol in tolerances]
        for name in ("PROPACK", "ARPACK")
    } | {
        "`randomized_svd`": [functools.partial(sketched, int(count)) for count in rounds],
        "`svd_lowrank`": [functools.partial(lowrank, int(count)) for count in rounds],
    }


def row(name, A, k):
    def ours():
        result = svd(A, k=k, tol=RESIDUAL)
        return result.U, result.S, result.Vh

    ours()  # loads the kernels
    own, times = seconds_to_residual(A, [ours]), {}
    for peer, calls in peers(A, k).items():
        times[peer] = seconds_to_residual(A, calls, min(times.values(), default=math.inf))
    best = min(times, key=times.get)
    return [name, k, own, best, times[best], f"{times[best] / own:.1f}×"]


def compare(table, matrices):
    rows = [row(name, A, k) for name, A in matrices.items() for k in (1, 20, 100)]
    write_table(table, ["Matrix", "k", "`svd`, s", "Fastest peer", "Its time, s", "Speed-up"], rows)


def dense():
    pixels = np.load(DATA / "real" / "cifar10.npz")["x"].reshape(-1, 3072).astype(np.float32)
    matrices = {
        "Fashion-MNIST": fashion_mnist()[0].numpy(),
        "CIFAR-10, centred": pixels - pixels.mean(0),
    }
    compare("svd-dense", matrices)


def sparse():
    counts, sector = (
        load_svmlight_file(DATA / "libsvm" / name, dtype=np.float32)[0]
        for name in ("news20.bz2", "sector.scale.bz2")
    )
    compare("svd-sparse", {"20 Newsgroups": counts, "Sector, unit rows": normalize(sector)})


def batch():
    images = torch.nn.functional.interpolate(fashion_mnist()[0].view(-1, 1, 28, 28), 32)
    mosaics = images.view(-1, 32, 32)[torch.randint(60_000, (1000, 8, 8))].transpose(2, 3)
    batches = {
        "Mosaics of images": mosaics.reshape(-1, 256, 256),
        "Gaussian": torch.randn(1000, 256, 256),
    }
    rows = []
    for name, A in batches.items():
        assert svd(A, k=4).converged.all()
        own, full = alone(lambda A=A: svd(A, k=4), 3), alone(lambda A=A: torch.linalg.svd(A), 1)
        rows.append([name, own, full, f"{full / own:.1f}×"])
    write_table("svd-batch", ["Matrices", "`svd`, s", "`torch.linalg.svd`, s", "Speed-up"], rows)


def eigen():
    factor, rows = np.random.default_rng(0).normal(size=(3000, 3000)), []
    matrices = {name: read(f"{name}.mtx").tocsr() for name in ("1138_bus", "bcsstk13")}
    for name, A in ({"Wishart 3,000², dense": factor @ factor.T} | matrices).items():
        for k in (5, 20):
            eigsh = functools.partial(scipy.sparse.linalg.eigsh, A, k, tol=1e-6)
            repeats = 3 if isinstance(A, np.ndarray) else 15
            theirs = min(
                alone(functools.partial(eigsh, ncv=n), repeats) for n in (None, 3 * k + 20)
            )
            own = alone(functools.partial(power_method, A, k=k, tol=1e-6), repeats)
            rows.append([name, k, 1e3 * own, 1e3 * theirs, f"{theirs / own:.1f}×"])
    write_table("svd-eigen", ["Matrix", "k", "`power_method`, ms", "`eigsh`, ms", "Speed-up"], rows)


if __name__ == "__main__":
    run_sections(dense, sparse, batch, eigen)
