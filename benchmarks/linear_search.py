"""The least effort at which each peer is accurate enough. A peer runs in a forked process, which
is stopped if one fit takes too long.
"""

import math
import multiprocessing
import time

from benchmarks.linear_peers import BY_TOLERANCE, candidates
from benchmarks.linear_problems import TOL

_TIGHTEST = 48  # a tolerance of 1e-12


def _efforts(attempt, by_tolerance):
    """Raise the effort until the error is within TOL, and then lower it, to within a sixth."""
    low, high = (0, 1.0), (12 if by_tolerance else 6, None)
    while (error := attempt(high[0])) > TOL:
        effort = high[0]
        settled = effort > (12 if by_tolerance else 200) and error > 0.95 * low[1] and error < 1e-2
        if settled or effort >= (_TIGHTEST if by_tolerance else 20_000):
            return
        more = effort + (4 if error > 1e-4 else 2) if by_tolerance else 2.5 * effort
        if not by_tolerance and error < low[1] < 1:
            fall = math.log(low[1] / error) / (effort - low[0])
            more = min(more, effort + 1.1 * math.log(error / TOL) / fall)
        low, high = (effort, error), (math.ceil(max(more, 1.1 * effort)), None)
    low, high = low[0], high[0]
    while high - low > max(1, high // 6):
        middle = (low + high) // 2 if low else 2 * high // 3
        low, high = (low, middle) if attempt(middle) <= TOL else (middle, high)


def _child(call, error_of, by_tolerance, pipe):
    def attempt(effort):
        pipe.send(None)
        start = time.process_time()
        model = call(effort)
        seconds, error = time.process_time() - start, error_of(model)
        pipe.send({"effort": effort, "seconds": round(seconds, 5), "error": float(f"{error:.2g}")})
        return error

    _efforts(attempt, by_tolerance)


def _processor_seconds(process):
    with open(f"/proc/{process.pid}/schedstat") as file:
        return int(file.read().split()[0]) / 1e9


def least_effort(call, error_of, by_tolerance, cap):
    """The least effort that reaches TOL in ``cap`` seconds, or else the most accurate attempt."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(call, error_of, by_tolerance, theirs))
    process.start()
    theirs.close()
    attempts, deadline = [], math.inf
    try:
        while _processor_seconds(process) < deadline:
            if ours.poll(0.01):
                found = ours.recv()
                # A new process is slow on its first call, while it copies pages.
                room = cap + (0.01 if attempts else 0.05)
                deadline = math.inf if found else _processor_seconds(process) + room
                attempts += [found] if found else []
    except EOFError:
        pass
    process.kill()
    process.join()
    return min(attempts, key=lambda a: (max(a["error"], TOL), a["effort"]), default=None)


def search(problem, optimum, cap):
    """Each solver's least effort. One is stopped at ``cap`` seconds, or at 1.5 times the best."""
    found = {}
    for name, call in candidates(problem).items():
        if name.startswith(("skglm", "glum")):
            call(1)  # imports and compiles
        best = least_effort(
            call, lambda model: problem.error(model, optimum), name.endswith(BY_TOLERANCE), cap
        )
        if best is not None:
            found[name] = best
            cap = min(cap, 1.5 * best["seconds"]) if best["error"] <= TOL else cap
    return found
