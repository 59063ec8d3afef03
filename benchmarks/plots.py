"""The manual's plots of measured runs."""

from matplotlib.figure import Figure

from benchmarks.harness import IMAGES

COLOURS = {
    "SGD": "#555555",
    "Adam": "#0072b2",
    "Muon": "#009e73",
    "SVRG": "#56b4e9",
    "LooplessSVRG": "#009e73",
    "SAGA": "#cc79a7",
    "PreconditionedSAGA": "#d55e00",
    "swap_in": "#d55e00",
}


def _draw(file, title, curves, tuned, corner, **axis_settings):
    figure = Figure(figsize=(7.2, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        name, is_tuned = name.strip("`"), name in tuned
        axes.plot(
            *zip(*points, strict=True),
            color=COLOURS[name.split()[0]],
            linewidth=1.5 if is_tuned else 2.4,
            label=f"{name}, tuned, with decay" if is_tuned else f"{name}, defaults",
        )
    axes.margins(x=0)
    axes.set(**axis_settings)
    axes.set_title(title, loc="left")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc=corner, frameon=False, fontsize=9)
    figure.savefig(IMAGES / file, dpi=120)


def draw_race(curves):
    """The objective against wall time. The last curve is the untuned one."""
    title = "A 784-100-10 network on Fashion-MNIST, on one CPU thread"
    labels = {"xlabel": "seconds of training", "ylabel": "training objective"}
    limits = {"xlim": 0, "ylim": (0.3, 0.6)}
    _draw("wall_time.png", title, curves, [*curves][:-1], "upper right", **limits, **labels)


def draw_gaps(curves):
    """The gap to the optimum against gradient evaluations."""
    title = "Softmax regression on digits, in float32"
    labels = {"xlabel": "gradient evaluations, snapshots included", "ylabel": "gap to the optimum"}
    _draw("convergence.png", title, curves, ("SGD", "Adam"), "lower left", yscale="log", **labels)
