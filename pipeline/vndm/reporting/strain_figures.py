"""Bullseyes and curves of one heart's function."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Wedge

from vndm.analysis.function import Function
from vndm.analysis.segments import APICAL, BASAL, MID
from vndm.reporting import drawing

# Title, and the strain at which the colours end. Normal contraction is blue in all three.
STRAINS = {
    "ecc": ("Circumferential (Ecc)", -0.3),
    "ell": ("Longitudinal (Ell)", -0.3),
    "err": ("Radial (Err)", 0.9),
}


def draw_bullseye(axes: Any, colours: Any, labels: list[str], hatched: list[int]) -> None:
    """Seen from the apex: anterior up, the septum to the left."""
    patches: list[tuple[Any, complex]] = []
    for radius, ring in ((4, BASAL), (3, MID), (2, APICAL)):
        width = 360 / len(ring)
        for angle in 90 + width * np.arange(len(ring)):
            wedge = Wedge((0, 0), radius, angle - width / 2, angle + width / 2, width=1)
            patches.append((wedge, (radius - 0.5) * np.exp(1j * np.radians(angle))))
    patches.append((Circle((0, 0), 1), 0j))
    for number, ((patch, at), colour, label) in enumerate(
        zip(patches, colours, labels, strict=True), 1
    ):
        patch.set(facecolor=colour, edgecolor="white", hatch="///" if number in hatched else None)
        axes.add_patch(patch)
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
        axes.text(at.real, at.imag, label, ha="center", va="center", fontsize=8, bbox=backing)
    for side, x, y in (
        ("anterior", 0, 4.3),
        ("inferior", 0, -4.3),
        ("septal", -4.3, 0),
        ("lateral", 4.3, 0),
    ):
        axes.text(x, y, side, ha="center", va="center", rotation=90 * bool(x), fontsize=9)
    axes.set(xlim=(-4.6, 4.6), ylim=(-4.6, 4.6))
    drawing.bare(axes)


def bullseyes(function: Function, few_tags: list[int]) -> Figure:
    figure, grid = drawing.panels(1, 3, (3.6, 3.9))
    at_es = function.segment_strain[function.es].T
    for axes, (title, end), values in zip(grid[0], STRAINS.values(), at_es, strict=True):
        scale = drawing.colour_scale("RdYlBu" if end > 0 else "RdYlBu_r", min(0, end), max(0, end))
        draw_bullseye(axes, scale.to_rgba(values), [f"{value:.2f}" for value in values], few_tags)
        axes.set_title(title)
        figure.colorbar(scale, ax=axes, location="bottom", shrink=0.7, extend="both")
    return figure


def curves(function: Function, frames: np.ndarray) -> Figure:
    figure, grid = drawing.panels(2, 3, (3.6, 2.6))
    for index, (axes, (title, _)) in enumerate(zip(grid[0], STRAINS.values(), strict=True)):
        segments = axes.plot(
            frames, function.segment_strain[:, :16, index], color="0.75", linewidth=0.7
        )
        whole = axes.plot(frames, function.global_strain[:, index], color="#1f4e8c", linewidth=2.2)
        axes.set_title(title)
    grid[0, 0].legend([whole[0], segments[0]], ["global", "segments"])
    rotation, twist, volume = grid[1]
    for name, ring in (("apical", APICAL), ("mid", MID), ("basal", BASAL)):
        rotation.plot(
            frames, function.segment_rotation_deg[:, np.array(ring) - 1].mean(axis=1), label=name
        )
    rotation.set_title("Rotation (deg)")
    rotation.legend()
    twist.plot(frames, function.twist_deg)
    twist.set_title("Twist (deg)")
    volume.plot(frames, function.cavity_ml)
    volume.set_title("Cavity volume (ml)")
    for axes in grid.ravel():
        axes.axvline(frames[function.es], color="0.4", linestyle=":")
        axes.set_xlabel("frame")
        axes.xaxis.get_major_locator().set_params(integer=True)
    return figure
