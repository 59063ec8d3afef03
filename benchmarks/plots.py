"""The manual's plots of measured runs."""

from matplotlib.figure import Figure

from benchmarks.harness import IMAGES, read_table

COLOURS = {
    "SGD": "#555555",
    "Adam": "#0072b2",
    "SVRG": "#56b4e9",
    "LooplessSVRG": "#009e73",
    "SAGA": "#cc79a7",
    "PreconditionedSAGA": "#d55e00",
}


def _save(axes, file, title):
    axes.set_title(title, loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.savefig(IMAGES / file, dpi=120)


def draw_gaps(curves):
    """The gap to the optimum against gradient evaluations."""
    axes = Figure(figsize=(7.2, 3.6), layout="constrained").subplots()
    for name, points in curves.items():
        is_tuned = name in ("SGD", "Adam")
        axes.plot(
            *zip(*points, strict=True),
            color=COLOURS[name],
            linewidth=1.5 if is_tuned else 2.4,
            label=f"{name}, tuned, with decay" if is_tuned else f"{name}, defaults",
        )
    axes.margins(x=0)
    axes.set(xlabel="gradient evaluations, snapshots included", ylabel="gap to the optimum")
    axes.set_yscale("log")
    axes.grid(alpha=0.25)
    axes.legend(loc="lower left", frameon=False, fontsize=9)
    _save(axes, "convergence.png", "Softmax regression on digits, in float32")


def draw_equal_time():
    """Each real workload's test error over AdamW's, from the table of the runs at equal time."""
    rows = [row for row in read_table("real-time") if "mean" not in row[0]]
    ratios = sorted(((float(row[2]), row[0].rstrip(" †")) for row in rows), reverse=True)
    axes = Figure(figsize=(7.2, 4.6), layout="constrained").subplots()
    colours = ["#0072b2" if ratio < 1 else "#d55e00" for ratio, _ in ratios]
    bars = axes.barh([n for _, n in ratios], [r - 1 for r, _ in ratios], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.2f}" for ratio, _ in ratios], padding=3, fontsize=9)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xlim=(0.75, 1.22), xlabel="test error over tuned AdamW's (lower is better)")
    axes.margins(y=0.01)
    axes.tick_params(axis="y", length=0, labelsize=9)
    _save(axes, "equal_time.png", "Untuned WhitenedAdam, in the same time on one CPU thread")
