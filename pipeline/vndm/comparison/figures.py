"""A comparison's mean curves, mean bullseyes and Bland-Altman plots, as SVG."""

import io
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from vndm.analysis.segments import SEGMENTS
from vndm.comparison.design import Contrast
from vndm.comparison.statistics import CONFIDENCE
from vndm.comparison.values import CURVES, OF_SEGMENTS, PHASES, segment_measure
from vndm.reporting.plots import bullseye, centred_scale, colour_scale, label_of

# Okabe and Ito's colours, which readers with any colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
LEAST_SHARE = 0.8  # a mean curve ends where fewer of its subjects reach
MOST_PANELS = 4
STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "vndm",
    "text.parse_math": False,  # a group's name may hold a $
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
Sides = dict[str, pd.DataFrame]


def figures_of(contrasts: list[Contrast], table: pd.DataFrame, change: bool) -> dict[str, bytes]:
    """Each figure that there are values for, by its file's name."""
    sides = {contrasts[0].name_a: contrasts[0].a} | {one.name_b: one.b for one in contrasts}
    drawings: dict[str, Callable[[], Figure | None]] = {
        "curves.svg": lambda: _curves(sides, change),
        "bullseyes.svg": lambda: _bullseyes(sides, change),
        "bland_altman.svg": lambda: _bland_altman(contrasts, table),
    }
    files = {}
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the viewer's fonts draw the text
        for name, draw in drawings.items():
            if figure := draw():
                figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
                files[name] = buffer.getvalue()
    return files


def _panels(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _label(measure: str, change: bool) -> str:
    return label_of(measure) + ", change" * change


def _curves(sides: Sides, change: bool) -> Figure | None:
    """The mean and its interval."""
    names = [
        name
        for name in CURVES
        if any(f"curve {name}" in x and x[f"curve {name}"].count().any() for x in sides.values())
    ]
    if not names:
        return None
    figure, (panels,) = _panels(1, len(names), 2.9, 2.9)
    for ax, name in zip(panels, names, strict=True):
        lines = []
        for side, colour in zip(sides.values(), COLOURS, strict=False):
            curves = side[f"curve {name}"]
            counts = curves.count()
            mean = curves.mean().where(counts >= LEAST_SHARE * counts.max())
            reach = curves.sem() * stats.t.ppf((1 + CONFIDENCE) / 2, counts - 1)
            lines += ax.plot(PHASES, mean, color=colour)
            ax.fill_between(
                PHASES, mean - reach, mean + reach, color=colour, alpha=0.2, linewidth=0
            )
        ax.axvline(100, color="0.4", linestyle=":", linewidth=1)
        ax.set(xlabel="Time (% of end systole)", ylabel=_label(name, change))
    labels = [f"{group} (n = {len(side)})" for group, side in sides.items()]
    figure.legend(lines, labels, loc="outside upper center", ncols=len(names), frameon=False)
    return figure


def _bullseyes(sides: Sides, change: bool) -> Figure | None:
    """A row per strain; a column per group, and with two groups one for their difference."""
    if "segment" not in next(iter(sides.values())):
        return None
    rows = {}
    for measure in OF_SEGMENTS:
        columns = [segment_measure(number, measure) for number in SEGMENTS.tolist()]
        means = np.array([x["segment"].reindex(columns=columns).mean() for x in sides.values()])
        if np.isfinite(means).any():
            rows[measure] = means
    if not rows:
        return None
    groups = list(sides)
    figure, panels = _panels(len(rows), len(groups) + (len(groups) == 2), 3.7, 4.3)
    for axes, (measure, means) in zip(panels, rows.items(), strict=True):
        scale = centred_scale(means) if change else colour_scale(measure, means)
        for ax, group, mean in zip(axes, groups, means, strict=False):
            bullseye(ax, mean, scale, _label(measure, change))
            ax.set_title(group)
        if len(groups) == 2:
            apart = means[1] - means[0]
            bullseye(axes[2], apart, centred_scale(apart), _label(measure, change))
            axes[2].set_title(f"{groups[1]} minus {groups[0]}")
    return figure


def _bland_altman(contrasts: list[Contrast], table: pd.DataFrame) -> Figure | None:
    """A row per paired contrast, for the first few global measures."""
    agreed = table[(table["family"] == "global") & table["loa_low"].notna()]
    if agreed.empty:
        return None
    names, pairs = agreed["measure"].unique()[:MOST_PANELS], set(agreed["group_b"])
    drawn = [one for one in contrasts if one.name_b in pairs]
    figure, panels = _panels(len(drawn), len(names), 3.1, 2.8)
    for axes, one in zip(panels, drawn, strict=True):
        own = agreed[agreed["group_b"] == one.name_b].set_index("measure").reindex(names)
        for ax, (name, row) in zip(axes, own.iterrows(), strict=True):
            a, b = one.a["global", name], one.b["global", name]
            ax.plot((a + b) / 2, b - a, "o", color=COLOURS[0], markersize=3, alpha=0.6)
            for key, style in (("difference", "-"), ("loa_low", "--"), ("loa_high", "--")):
                ax.axhline(row[key], color="0.2", linestyle=style, linewidth=1)
            ax.locator_params(axis="x", nbins=4)
            ax.set(xlabel="Mean of both", ylabel=f"{one.name_b} minus {one.name_a}")
            ax.set_title(label_of(name))
    return figure
