"""report.html: one small file that works offline."""

from functools import cache
from typing import Any

import jinja2
import numpy as np

from vndm import __version__
from vndm.analysis.segments import NAMES
from vndm.reporting import charts
from vndm.reporting.players import film_scene, wall_scene
from vndm.reporting.result import Recovery

UNKNOWN = "–"


def _is_known(value: Any) -> bool:
    return value is not None and bool(np.isfinite(value))


def _fixed(value: float | None, decimals: int) -> str:
    return f"{value:z.{decimals}f}".replace("-", "−") if _is_known(value) else UNKNOWN


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("vndm.reporting", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["fixed"] = _fixed
    environment.tests["known"] = _is_known
    environment.globals.update(charts=charts, names=NAMES)
    return environment.get_template("report.html")


def _messages(summary: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """The findings by level, and with them any warning that has no finding."""
    findings = list(summary.get("findings", []))
    findings += [
        {"code": None, "level": "warning", "message": warning}
        for warning in summary["warnings"]
        if not any(finding["message"] in warning for finding in findings)
    ]
    levels = ("serious", "warning", "note")
    return {level: [one for one in findings if one["level"] == level] for level in levels}


def _as_ranges(numbers: np.ndarray) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def _unseen(result: Recovery) -> list[str]:
    """What the scan cannot show, in words."""
    function, unseen = result.function, []
    first = [*function.segment_strain[0].T, function.segment_rotation_deg[0]]
    for name, values in zip(("Ecc", "Ell", "Err", "rotation"), first, strict=True):
        missing = np.flatnonzero(np.isnan(values)) + 1
        if len(missing) == len(values):
            unseen.append(name)
        elif len(missing):
            plural = "s" * (len(missing) > 1)
            unseen.append(f"{name} in segment{plural} {_as_ranges(missing)}")
    curves = {"twist": function.twist_deg, "ESV and EF": function.cavity_ml}
    unseen += [name for name, curve in curves.items() if np.isnan(curve).all()]
    return unseen + ["EDV and the wall's volume"] * bool(np.isnan(function.edv_ml))


def _contours(result: Recovery) -> list[dict[str, Any]]:
    if result.cine_mask is None:
        return []
    from vndm.reporting.contours import contour_scenes  # a study with a mask need not load it

    return contour_scenes(result.cine_mask)


def report_html(result: Recovery, title: str) -> str:
    summary, function = result.summary, result.function
    few_tags = summary["quality"].get("segments_with_few_tags") or []
    timed = result.times_ms is not None
    return _template().render(
        title=title,
        version=summary.get("vndm_version", __version__),
        summary=summary,
        quality=summary["quality"],
        planes={plane["plane"]: plane for plane in summary["quality"]["planes"]},
        messages=_messages(summary),
        unseen=_unseen(result),
        few_tags=few_tags,
        segments=result.segments.to_dict("records"),
        engineering=function.engineering,
        es=function.es,
        timed=timed,
        # A small heart needs more decimals.
        mm_decimals=2 + max(0, round(-np.log10(function.scale))),
        ml_decimals=max(0, 1 - int(np.floor(np.log10(np.fmax(function.edv_ml / 3, 1e-6))))),
        bullseyes=charts.bullseyes(function, few_tags),
        curves=charts.curves(function, np.asarray(result.times_ms if timed else result.frames)),
        scene=wall_scene(result),
        cine=result.cine_mask and result.cine_mask.stack.name,
        contours=_contours(result),
        film_names=[film.name for film in result.films],
        has_given_wall=any(film.given_wall for film in result.films),
        films=[film_scene(film) for film in result.films],
    )
