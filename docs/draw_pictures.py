"""Draw the manual's diagram from the library's own geometry: python docs/draw_pictures.py."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes

from vndm.geometry.primitive import ellipsoid
from vndm.paper.results import drawing
from vndm.reporting.plots import draw_bullseye

figure, ((side, across, segments),) = drawing.panels(1, 3, (3.5, 3.7))
inner, outer = (
    ellipsoid(torch.tensor([r, r, h]).expand(25, 3), 48).numpy() + [0, 0, (66 - h) / 2]
    for r, h in ((24.0, 61.0), (33.0, 66.0))
)


def arrow(axes: Axes, start: tuple, end: tuple, label: str, colour: str, bend: float = 0) -> None:
    style = {"arrowstyle": "<-", "color": colour, "connectionstyle": f"arc3,rad={bend}", "lw": 1.5}
    axes.annotate(label, start, end, arrowprops=style, color=colour, ha="center", va="center")


for v in (0, 24):
    side.fill(*np.concatenate([inner[:, v, 1:], outer[::-1, v, 1:]]).T, color="#e8c5c9")
arrow(side, (0, -10), (0, 24), "z", "black")
arrow(side, (0, -10), (18, -10), "y", "black")
arrow(side, (28, 0), (27, 30), "Ell", "#1f4e8c")
arrow(side, (28, 0), (50, 0), "Err, w", "#1f4e8c")
side.text(-44, 0, "RV", ha="center")
side.text(0, -73, "apex, u = 0", ha="center")
side.text(0, 38, "base, u = 1", ha="center")
side.set(xlim=(-65, 70), ylim=(-78, 46), title="Seen from anterior")

for layer, colour in ((outer, "#e8c5c9"), (inner, "white")):
    across.fill(layer[18, :, 1], layer[18, :, 0], color=colour)
arrow(across, (0, 0), (0, 19), "x", "black")
arrow(across, (0, 0), (19, 0), "y", "black")
arrow(across, (28, 0), (26, -22), "Ecc", "#1f4e8c")
arrow(across, (28, 0), (48, 0), "Err", "#1f4e8c")
arrow(across, (-28, 0), (-20, 21), "v", "black", 0.2)
arrow(across, (33, 22), (-5, 42), "+ rotation", "#b3261e", -0.25)
across.text(-44, 0, "RV", ha="center")
across.set(xlim=(-52, 55), ylim=(-50, 52), title="Seen from the apex")
for axes in (side, across):
    drawing.bare(axes)

draw_bullseye(segments, ["#dbe4f0"] * 17, [str(number) for number in range(1, 18)], [])
segments.set_title("AHA segments")
drawing.save(figure, Path(__file__).parent / "pictures" / "directions.png")
