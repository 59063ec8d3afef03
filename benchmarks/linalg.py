"""`kaczmarz` and `power_method` against LAPACK, SciPy and kaczmarz-algorithms, in float64.

Usage: python -m benchmarks.linalg [tall] [batch] [conditioned] [sparse] [eigen] [scale]
"""

import functools
import time
import warnings

import numpy as np
import scipy.io
import scipy.sparse.linalg
import torch

from benchmarks import linalg_scale
from benchmarks.harness import DATA, median_seconds, run_sections, write_table
from torch_vr._core.tensors import as_tensor
from torch_vr.linalg import kaczmarz, power_method

ERROR = 1e-8
RESIDUAL = 1e-6
MOST_STEPS = 5000
TOLERANCES = [10 ** (-half / 2) for half in range(12, 29)]


def alone(call, repeats=5):
    """Median seconds of one call. Idle BLAS threads spin for a while, and would slow the next."""
    time.sleep(0.3)
    return median_seconds({"call": call}, repeats, warm_up=repeats > 3)["call"]


def relative_error(x, truth):
    """The worst over a batch."""
    return float(((torch.as_tensor(x) - truth).norm(dim=-1) / truth.norm(dim=-1)).max())


def cheapest(solve, settings, truth, goal=ERROR):
    """``solve`` at the first of the settings that is accurate enough, and its error."""
    for setting in settings:
        if (error := relative_error(solve(setting), truth)) <= goal:
            return functools.partial(solve, setting), error
    raise RuntimeError(f"no setting reaches an error of {goal}")


def lstsq(A, b, driver):
    return torch.linalg.lstsq(A, b[..., None], driver=driver).solution[..., 0]


def lsqr(A, b, tol):
    return scipy.sparse.linalg.lsqr(A, b, atol=tol, btol=tol, conlim=0, iter_lim=MOST_STEPS)[0]


def lsmr(A, b, tol):
    return scipy.sparse.linalg.lsmr(A, b, atol=tol, btol=tol, conlim=0, maxiter=MOST_STEPS)[0]


def solve(A, b, tol):
    with warnings.catch_warnings(action="ignore"):  # a tol that is tried may be out of reach
        return kaczmarz(A, b, tol=tol, generator=torch.Generator().manual_seed(0)).x


def normal_equations(A, b):
    """NumPy's product uses the symmetry, and takes half the time of torch's."""
    gram, right = torch.from_numpy(A.numpy().T @ A.numpy()), A.T @ b
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return torch.linalg.solve(gram, right)
    return torch.cholesky_solve(right[:, None], factor)[:, 0]


def fastest_lstsq(A, b, truth):
    calls = {driver: functools.partial(lstsq, A, b, driver) for driver in ("gels", "gelsy")}
    driver = min(calls, key=lambda name: alone(calls[name], 1))
    return f"`torch.linalg.lstsq`, {driver}", calls[driver], relative_error(calls[driver](), truth)


def gaussian_system(*shape):
    A, x = torch.randn(shape).double(), torch.randn(*shape[:-2], shape[-1]).double()
    return A, (A @ x[..., None])[..., 0], x


def compare(table, ours, peers):
    """``peers`` holds a name, a call, its error and the repeats for each."""
    call, error = ours
    seconds = alone(call, 9)
    rows = [["`kaczmarz`", seconds, error, ""]]
    for name, call, error, repeats in peers:
        theirs = alone(call, repeats)
        rows.append([name, theirs, error, f"{theirs / seconds:.1f}×"])
    write_table(table, ["Solver", "Seconds", "Error", "Speed-up of `kaczmarz`"], rows)


def tall():
    import kaczmarz as kaczmarz_algorithms

    A, b, x = gaussian_system(100_000, 500)
    arrays = A.numpy(), b.numpy()

    def peer(solver, steps):
        # With a tolerance it takes the whole residual at every step, so it is told when to stop.
        np.random.seed(0)
        return solver.solve(*arrays, tol=None, maxiter=steps)

    peers = [
        ("SciPy's LSQR", *cheapest(lambda t: lsqr(*arrays, t), TOLERANCES[4:], x), 5),
        (*fastest_lstsq(A, b, x), 3),
    ]
    for solver in (kaczmarz_algorithms.Cyclic, kaczmarz_algorithms.UniformRandom):
        tuned = cheapest(functools.partial(peer, solver), range(18_000, 30_000, 500), x)
        peers.append((f"kaczmarz-algorithms, `{solver.__name__}`", *tuned, 3))
    compare("linalg-tall", cheapest(lambda t: kaczmarz(A, b, tol=t).x, TOLERANCES[4:], x), peers)


def batch():
    A, b, x = gaussian_system(1000, 2000, 32)
    ours = cheapest(lambda t: kaczmarz(A, b, tol=t).x, TOLERANCES[4:], x)
    compare("linalg-batch", ours, [(*fastest_lstsq(A, b, x), 3)])


def read(name):
    return scipy.io.mmread(DATA / "matrices" / name)


def conditioned_problems(m=60_000, n=500):
    """Singular values fall geometrically. Coherent: n rows are 1,000 times as long as the rest."""
    gaussian, rotation = torch.randn(m, n).double(), torch.linalg.qr(torch.randn(n, n).double()).Q
    for digits, coherent in ((0, False), (3, False), (8, False), (8, True)):
        if coherent:
            gaussian[:n] = 1000 * n**0.5 * torch.eye(n)
        A = gaussian @ (torch.logspace(0, -digits, n).double()[:, None] * rotation)
        yield f"1e{digits}" + ", coherent" * coherent, A


def conditioned():
    rows = []
    for name, A in conditioned_problems():
        x = torch.randn(A.shape[1]).double()
        clean = A @ x
        sides = torch.stack([clean, clean + clean.std() * torch.randn(len(A))])
        # With noise the truth is unknown: LAPACK's error is its change when the rows are reversed.
        first, second = (
            torch.linalg.lstsq(M, B.T, driver="gels").solution.T
            for M, B in ((A, sides), (A.flip(0), sides.flip(1)))
        )
        direct = alone(functools.partial(lstsq, A, clean, "gels"), 3)
        normal = alone(functools.partial(normal_equations, A, clean), 3)
        for kind, b, truth, other in zip(("no", "yes"), sides, (x, first[1]), second, strict=True):
            theirs, call = relative_error(other, truth), functools.partial(solve, A, b)
            call, error = cheapest(call, TOLERANCES[2::2], truth, max(ERROR, 10 * theirs))
            seconds, squared = alone(call, 3), relative_error(normal_equations(A, b), truth)
            pairs = (seconds, error), (direct, theirs), (normal, squared)
            cells = [f"{time:.2f} ({error:.0e})" for time, error in pairs]
            rows.append([name, kind, *cells, f"{direct / seconds:.1f}×"])
    header = ["Condition number", "Noise", "`kaczmarz`", "`lstsq`", "Normal equations"]
    write_table("linalg-conditioned", [*header, "Speed-up on `lstsq`"], rows)


def sparse_problems():
    rng = np.random.default_rng(0)
    for name in ("ash958.mtx", "well1033.mtx.gz", "illc1033.mtx.gz", "1138_bus.mtx"):
        yield name.split(".")[0], read(name)

    def random(m, n, per_row):
        places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
        return scipy.sparse.coo_array((rng.normal(size=m * per_row), places), (m, n))

    steps, same = scipy.sparse.diags([-1.0, 1.0], [0, 1], (99, 100)), scipy.sparse.eye(100)
    differences = [scipy.sparse.kron(steps, same), scipy.sparse.kron(same, steps)]
    yield "A grid's gradient, singular", scipy.sparse.vstack(differences)
    yield "Random, tall", random(100_000, 10_000, 10)
    yield "Random, wide", random(10_000, 50_000, 20)
    scales = scipy.sparse.diags(np.logspace(0, 1.5, 20_000))
    yield "Rows scaled from 1 to 30", scales @ random(20_000, 4000, 6)
    scales = scipy.sparse.diags(np.logspace(0, 4, 1500))
    yield "Columns scaled from 1 to 1e4", random(6000, 1500, 6) @ scales


def sparse_row(matrix, b):
    """Milliseconds of ours and of the faster peer, each at its cheapest accurate tolerance."""
    if matrix.shape[1] < 2000:
        truth = lstsq(torch.from_numpy(matrix.toarray()), torch.from_numpy(b), "gels")
    else:
        truth = torch.from_numpy(lsqr(matrix, b, 1e-15))
    calls = {"ours": cheapest(functools.partial(solve, matrix, b), TOLERANCES[2::2], truth)[0]}
    for peer in (lsqr, lsmr):
        call = functools.partial(peer, matrix, b)
        if relative_error(call(TOLERANCES[-1]), truth) <= ERROR:
            calls[peer] = cheapest(call, TOLERANCES[4::2], truth)[0]
    seconds = median_seconds(calls, 3, warm_up=False)
    own = seconds.pop("ours")
    if not seconds:
        return [1e3 * own, "fail", ""]
    return [1e3 * own, 1e3 * min(seconds.values()), f"{own / min(seconds.values()):.2f}"]


def sparse():
    rows, rng = [], np.random.default_rng(1)
    for name, matrix in sparse_problems():
        matrix = matrix.tocsr().astype(float)
        m, n = matrix.shape
        for noise in (0, 1)[: 1 + (m > n)]:
            b = matrix @ rng.normal(size=n)
            b += noise * b.std() * rng.normal(size=m)
            rows.append([name, f"{m:,} × {n:,}", "yes" if noise else "no", *sparse_row(matrix, b)])
    header = ["Matrix", "Shape", "Noise", "`kaczmarz`, ms", "LSQR or LSMR, ms", "Ratio"]
    write_table("linalg-sparse", header, rows)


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


def eigen_row(name, A, matrix):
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
    return [name, *times, f"{own / best:.2f}", f"{slow / own:.0f}×"]


def eigen():
    factor = torch.randn(3000, 3000, dtype=torch.float64)
    wishart = factor @ factor.T / 3000
    rows = [eigen_row("Wishart 3,000², dense", wishart, wishart.numpy())]
    for name in ("1138_bus", "bcsstk13"):
        matrix = read(f"{name}.mtx").tocsr()
        rows.append(eigen_row(name, as_tensor("A", matrix), matrix))
    header = ["Matrix", "`power_method`, ms", "`eigsh`, ms", "`torch.lobpcg`, ms"]
    header += ["Time ÷ `eigsh`'s", "Speed-up on `lobpcg`"]
    write_table("linalg-eigen", header, rows)


def main():
    run_sections(tall, batch, conditioned, sparse, eigen, linalg_scale.scale)


if __name__ == "__main__":
    main()
