"""`kaczmarz` and `power_method` against LAPACK, SciPy and kaczmarz-algorithms, in float64.

Usage: python -m benchmarks.linalg [tall] [batch] [noisy] [eigen] [scale]
"""

import functools
import time
import warnings

import kaczmarz as kaczmarz_algorithms
import numpy as np
import scipy.io
import scipy.sparse.linalg
import torch

from benchmarks import linalg_scale
from benchmarks.harness import DATA, median_seconds, run_sections, write_table
from torch_vr.linalg import kaczmarz, power_method

ERROR = 1e-8
RESIDUAL = 1e-6
TOLERANCES = [10 ** (-half / 2) for half in range(12, 29)]


def alone(call, repeats=5):
    """Median seconds of one call. Idle BLAS threads spin for a while, and would slow the next."""
    time.sleep(0.3)
    return median_seconds({"call": call}, repeats, warm_up=repeats > 3)["call"]


def relative_error(x, truth):
    """The worst over a batch."""
    return float(((torch.as_tensor(x) - truth).norm(dim=-1) / truth.norm(dim=-1)).max())


def cheapest(solve, settings, truth):
    """``solve`` at the first of the settings that is accurate enough, and its error."""
    for setting in settings:
        if (error := relative_error(solve(setting), truth)) <= ERROR:
            return functools.partial(solve, setting), error
    raise RuntimeError(f"no setting reaches an error of {ERROR}")


def lstsq(A, b, driver):
    return torch.linalg.lstsq(A, b[..., None], driver=driver).solution[..., 0]


def lsqr(A, b, tol):
    return scipy.sparse.linalg.lsqr(A, b, atol=tol, btol=tol, conlim=0, iter_lim=10**5)[0]


def fastest_lstsq(A, b, truth):
    calls = {driver: functools.partial(lstsq, A, b, driver) for driver in ("gels", "gelsy")}
    driver = min(calls, key=lambda name: alone(calls[name], 1))
    return f"`torch.linalg.lstsq`, {driver}", calls[driver], relative_error(calls[driver](), truth)


def gaussian_system(*shape):
    A, x = torch.randn(shape).double(), torch.randn(*shape[:-2], shape[-1]).double()
    return A, (A @ x[..., None])[..., 0], x


def compare(table, ours, peers):
    """``peers`` holds a name, a call, its error, the target and the repeats for each."""
    call, error = ours
    seconds = alone(call, 9)
    rows = [["`kaczmarz`", seconds, error, "", ""]]
    for name, call, error, target, repeats in peers:
        theirs = alone(call, repeats)
        rows.append([name, theirs, error, f"{theirs / seconds:.1f}×", target])
    write_table(table, ["Solver", "Seconds", "Error", "Speed-up of `kaczmarz`", "Target"], rows)


def tall():
    A, b, x = gaussian_system(100_000, 500)
    arrays = A.numpy(), b.numpy()

    def peer(solver, steps):
        # With a tolerance it takes the whole residual at every step, so it is told when to stop.
        np.random.seed(0)
        return solver.solve(*arrays, tol=None, maxiter=steps)

    peers = [
        ("SciPy's LSQR", *cheapest(lambda t: lsqr(*arrays, t), TOLERANCES[4:], x), "5×", 5),
        (*fastest_lstsq(A, b, x), "30×", 3),
    ]
    for solver in (kaczmarz_algorithms.Cyclic, kaczmarz_algorithms.UniformRandom):
        tuned = cheapest(functools.partial(peer, solver), range(18_000, 30_000, 500), x)
        peers.append((f"kaczmarz-algorithms, `{solver.__name__}`", *tuned, "30×", 3))
    compare("linalg-tall", cheapest(lambda t: kaczmarz(A, b, tol=t).x, TOLERANCES[4:], x), peers)


def batch():
    A, b, x = gaussian_system(1000, 2000, 32)
    ours = cheapest(lambda t: kaczmarz(A, b, tol=t).x, TOLERANCES[4:], x)
    compare("linalg-batch", ours, [(*fastest_lstsq(A, b, x), "2×", 3)])


def read(name):
    return scipy.io.mmread(DATA / "matrices" / name)


def sparse_tensor(matrix):
    with warnings.catch_warnings(action="ignore"):
        return torch.sparse_csr_tensor(matrix.indptr, matrix.indices, matrix.data, matrix.shape)


def noisy_problems():
    A, b, _ = gaussian_system(100_000, 500)
    yield "Gaussian 100,000 × 500", A, A.numpy(), b + torch.randn_like(b)
    for name in ("ash958.mtx", "well1033.mtx.gz", "illc1033.mtx.gz"):
        matrix = read(name).tocsr().astype(float)
        if name.startswith("ash"):
            b = torch.randn(matrix.shape[0], dtype=torch.float64)
        else:
            b = torch.from_numpy(read(name.replace(".mtx", "_rhs1.mtx"))[:, 0])
        yield name.split(".")[0], sparse_tensor(matrix), matrix, b


def noisy():
    rows = []
    for name, A, matrix, b in noisy_problems():
        dense = A.to_dense()
        truth = lstsq(dense, b, "gels")
        theirs, _ = cheapest(functools.partial(lsqr, matrix, b.numpy()), TOLERANCES[2:], truth)
        with warnings.catch_warnings(action="ignore"):
            result, ours = kaczmarz(A, b), functools.partial(kaczmarz, A, b)
            if result.converged:
                solve = functools.partial(lambda A, b, tol: kaczmarz(A, b, tol=tol).x, A, b)
                ours, _ = cheapest(solve, TOLERANCES[2:], truth)
            seconds = [alone(call, 3) for call in (ours, theirs)]
        seconds.append(alone(functools.partial(lstsq, dense, b, "gels"), 2))
        rows.append([name, "yes" if result.converged else "no, and warns", *seconds])
    header = ["Problem", "Converges", "`kaczmarz`, s", "LSQR, s", "Dense `lstsq`, s"]
    write_table("linalg-noisy", header, rows)


def eigen_residual(matrix, values, vectors):
    value, vector = float(values[0]), np.asarray(vectors)[:, 0]
    return np.linalg.norm(matrix @ vector - value * vector) / abs(value)


def lobpcg(A, matrix):
    """`torch.lobpcg` at its loosest tolerance that gives the residual; its own measure differs."""
    for tol in TOLERANCES:
        call = functools.partial(torch.lobpcg, A, k=1, tol=tol, niter=-1)
        if eigen_residual(matrix, *call()) <= RESIDUAL:
            return call
    raise RuntimeError("lobpcg does not reach the residual")


def eigen_row(name, A, matrix, target):
    def ours():
        result = power_method(A, tol=RESIDUAL)
        return result.eigenvalues, result.eigenvectors

    eigsh = functools.partial(scipy.sparse.linalg.eigsh, matrix, 1, tol=RESIDUAL)
    calls = {ncv: functools.partial(eigsh, ncv=ncv) for ncv in (10, 20, 40)} | {"ours": ours}
    assert all(eigen_residual(matrix, *call()) <= RESIDUAL for call in calls.values())
    if isinstance(matrix, np.ndarray):
        seconds = {key: alone(call, 9) for key, call in calls.items()}
    else:  # too small for threads, and so short that only interleaving evens out the drift
        seconds = median_seconds(calls, 51)
        best = min((10, 20, 40), key=seconds.get)
        seconds = median_seconds({key: calls[key] for key in (best, "ours")}, 301)
    own = seconds.pop("ours")
    best, slow = min(seconds.values()), alone(lobpcg(A, matrix), 3)
    times = [1e3 * own, 1e3 * best, round(1e3 * slow)]
    return [name, *times, f"{own / best:.2f} ({target})", f"{slow / own:.0f}× (3×)"]


def eigen():
    factor = torch.randn(3000, 3000, dtype=torch.float64)
    wishart = factor @ factor.T / 3000
    rows = [eigen_row("Wishart 3,000², dense", wishart, wishart.numpy(), "under 1")]
    for name in ("1138_bus", "bcsstk13"):
        matrix = read(f"{name}.mtx").tocsr()
        rows.append(eigen_row(name, sparse_tensor(matrix), matrix, "under 1.5"))
    header = ["Matrix", "`power_method`, ms", "`eigsh`, ms", "`torch.lobpcg`, ms"]
    header += ["Time ÷ `eigsh`'s (target)", "Speed-up on `lobpcg` (target)"]
    write_table("linalg-eigen", header, rows)


def main():
    run_sections(tall, batch, noisy, eigen, linalg_scale.scale)


if __name__ == "__main__":
    main()
