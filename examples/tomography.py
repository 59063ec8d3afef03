"""Reconstruct a slice from its X-ray projections, and save a picture of the result.

Each ray gives one equation: the image summed along the ray is what the detector measured. Solving
them one at a time is the algebraic reconstruction technique, which is Kaczmarz's method.

Usage: python examples/tomography.py [picture.png]    (needs matplotlib)
"""

import math
import sys
import warnings

import torch
from matplotlib.figure import Figure

import torch_vr
from torch_vr.linalg import kaczmarz

SIZE, ANGLES, NOISE = 64, 90, 0.02
DETECTORS = math.ceil(SIZE * math.sqrt(2)) + 2
# Density, centre, half-axes and tilt, on a slice from −1 to 1.
ELLIPSES = [
    (1.0, (0.0, 0.0), (0.75, 0.9), 0.0),
    (-0.7, (0.0, 0.0), (0.67, 0.82), 0.0),
    (0.4, (-0.25, -0.3), (0.15, 0.3), 0.5),
    (-0.3, (0.3, -0.1), (0.12, 0.35), -0.3),
    (0.6, (0.0, 0.5), (0.2, 0.08), 0.0),
    (0.5, (-0.35, 0.3), (0.06, 0.06), 0.0),
]


def pixel_centres():
    """As complex numbers, so that a rotation is a product."""
    axis = torch.linspace(-1, 1, SIZE, dtype=torch.float64)
    return (axis + 1j * axis[:, None]).flatten()


def phantom():
    image = torch.zeros(SIZE * SIZE, dtype=torch.float64)
    for density, centre, (wide, high), tilt in ELLIPSES:
        z = (pixel_centres() - complex(*centre)) * complex(math.cos(tilt), -math.sin(tilt))
        image += density * ((z.real / wide) ** 2 + (z.imag / high) ** 2 <= 1)
    return image


def projection_matrix():
    """One sparse row for each ray. At each angle a pixel is shared by the two nearest detectors."""
    views = torch.arange(ANGLES)[:, None]
    turned = pixel_centres() * torch.exp(1j * math.pi * views / ANGLES)
    position = turned.real * (SIZE - 1) / 2 + (DETECTORS - 1) / 2
    rays, share = views * DETECTORS + position.long(), position.frac()
    pixels = torch.arange(SIZE * SIZE).repeat(2 * ANGLES)
    return torch.sparse_coo_tensor(
        torch.stack([torch.cat([rays, rays + 1]).flatten(), pixels]),
        torch.cat([1 - share, share]).flatten(),
        (ANGLES * DETECTORS, SIZE * SIZE),
        check_invariants=True,
    ).coalesce()


def stopped_early(A, measured, passes):
    """The least-squares image would fit the noise too. A few short steps on each ray do not."""
    with warnings.catch_warnings(action="ignore", category=torch_vr.ConvergenceWarning):
        rows = round(passes * len(measured))
        options = {"sampling": "norm", "relaxation": 0.5, "extended": False}
        return kaczmarz(A, measured, max_iter=rows, **options).x


def save(panels, path):
    figure = Figure(figsize=(2 * len(panels), 2.45), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        limits = {"vmin": 0, "vmax": 1} if image.shape == (SIZE, SIZE) else {}
        axes.imshow(image.numpy(), cmap="gray", aspect="auto", **limits)
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    figure.savefig(path, dpi=90)


def main(path="tomography.png"):
    torch.manual_seed(0)
    A, truth = projection_matrix(), phantom()
    clean = A @ truth
    noisy = clean + NOISE * clean.mean() * torch.randn_like(clean)
    images = {
        "2% noise, half a pass": stopped_early(A, noisy, 0.5),
        "2% noise, 4 passes": stopped_early(A, noisy, 4),
        "No noise, solved": kaczmarz(A, clean, tol=1e-4).x,
    }
    errors = {name: float((x - truth).norm() / truth.norm()) for name, x in images.items()}
    panels = [("Slice", truth.view(SIZE, SIZE)), ("Projections", noisy.view(ANGLES, DETECTORS))]
    for name, image in images.items():
        print(f"{name}: relative error {errors[name]:.1%}")
        panels.append((f"{name}\nerror {errors[name]:.1%}", image.view(SIZE, SIZE)))
    save(panels, path)
    print(f"saved {path}")
    return errors


if __name__ == "__main__":
    main(*sys.argv[1:])
