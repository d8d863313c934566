"""report.html: one file that works offline."""

import base64
from importlib import resources

import jinja2
import numpy as np
from matplotlib.figure import Figure
from plotly.offline import get_plotlyjs

from vndm.analysis.segments import NAMES
from vndm.core.arrays import transform
from vndm.geometry.mesh import triangles
from vndm.reporting.drawing import png_bytes
from vndm.reporting.result import Recovery
from vndm.reporting.strain_figures import STRAINS, bullseyes, curves

VIEW_STRIDE = 2


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png_bytes(figure, 130)).decode()


def _scene(result: Recovery) -> dict:
    """Inner and outer wall in the heart frame, with the strain of the cells beside them."""
    walls = transform(result.heart_from_world, result.trajectory)[:, [0, -1]]
    rings = np.linspace(0, walls.shape[2] - 1, walls.shape[2] // VIEW_STRIDE).round().astype(int)
    walls = walls[:, :, rings, ::VIEW_STRIDE]
    strain = result.function.cell_strain[:, [0, -1]][:, :, np.maximum(rings - 1, 0), ::VIEW_STRIDE]

    def by_channel(values: np.ndarray, decimals: int) -> list:
        return np.moveaxis(values.reshape(len(values), 2, -1, 3), -1, 2).round(decimals).tolist()

    return {
        "points": by_channel(walls, 1),
        "strain": by_channel(strain, 3),
        "faces": triangles(*walls.shape[2:4]).T.tolist(),
        "ends": [end for _, end in STRAINS.values()],
        "reach": float(np.abs(walls).max()),
        "frames": result.frames.tolist(),
        "es": result.function.es,
    }


def report_html(result: Recovery, title: str) -> str:
    source = resources.files("vndm.reporting").joinpath("report.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    few_tags = result.summary["quality"]["segments_with_few_tags"]
    return template.render(
        title=title,
        summary=result.summary,
        quality=result.summary["quality"],
        few_tags=[f"{number} ({NAMES[number - 1]})" for number in few_tags],
        strains=[name for name, _ in STRAINS.values()],
        bullseyes=_embedded(bullseyes(result.function, few_tags)),
        curves=_embedded(curves(result.function, result.frames)),
        scene=_scene(result),
        plotly=get_plotlyjs(),
    )
