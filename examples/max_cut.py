"""Split points in the plane so that as many near neighbours as possible are parted.

Draws the cut, and how coins, hyperplanes and annealing compare with the bound, in max_cut.png.
Needs matplotlib.
"""

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torch_vr import maxcut


def neighbour_graph(points, neighbours=6):
    nearest = torch.cdist(points, points).topk(neighbours + 1, largest=False).indices[:, 1:]
    linked = torch.zeros(len(points), len(points), dtype=torch.bool).scatter_(1, nearest, True)
    return (linked | linked.T).float()


def draw(points, W, solution, cuts):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    graph, bars = figure.subplots(1, 2)
    edges = W.triu().nonzero()
    is_cut = solution.assignment[edges].prod(1) < 0
    graph.add_collection(LineCollection(points[edges[is_cut]].numpy(), colors="0.75", lw=1))
    graph.add_collection(LineCollection(points[edges[~is_cut]].numpy(), colors="tab:red", lw=1))
    colours = ["tab:blue" if side > 0 else "tab:orange" for side in solution.assignment]
    graph.scatter(*points.T, c=colours, s=12, zorder=2)
    graph.set(title=f"{int(is_cut.sum())} of {len(edges)} edges cut (the rest in red)")
    graph.set_axis_off()
    bars.bar_label(bars.barh(list(cuts), list(cuts.values())), fmt="%.1f", padding=-34, color="w")
    bars.axvline(float(solution.upper_bound), color="black", linestyle="--")
    bars.set(title=f"No cut is above {solution.upper_bound:.1f}", xlabel="edges cut")
    figure.savefig("max_cut.png", dpi=90)


def main():
    torch.manual_seed(0)
    points = torch.rand(250, 2)
    W = neighbour_graph(points)

    solution = maxcut.solve(W)
    rounding = maxcut.round_hyperplanes(W, solution.relaxation.vectors)
    cuts = {
        "coins, on average": float(maxcut.random_cut(W).expected_cut),
        "a hyperplane, on average": float(rounding.expected_cut),
        "best of 256 hyperplanes": float(rounding.cut),
        "after annealing": float(solution.cut),
    }
    for name, cut in (cuts | {"upper bound": float(solution.upper_bound)}).items():
        print(f"{name:26}{cut:7.1f}")
    draw(points, W, solution, cuts)
    return solution, rounding


if __name__ == "__main__":
    main()
