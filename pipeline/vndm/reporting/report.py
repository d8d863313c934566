"""report.html: one small file that works offline."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vndm import __version__
from vndm.analysis.segments import NAMES
from vndm.reporting import charts, palette
from vndm.reporting.players import series_scene, wall_scene
from vndm.reporting.result import StudyResult
from vndm.reporting.templates import PAGES, page_template

if TYPE_CHECKING:
    from vndm.segmentation.mask import CineMask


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


def _unseen(result: StudyResult) -> list[str]:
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


def _contours(mask: "CineMask | None") -> list[dict[str, Any]]:
    if mask is None:
        return []
    from vndm.reporting.contours import contour_scenes  # a study with no cine need not load it

    return contour_scenes(mask)


def report_html(
    result: StudyResult, title: str, segments: pd.DataFrame, levels: pd.DataFrame
) -> str:
    summary, function = result.summary, result.function
    few_tags = summary["quality"].get("segments_with_few_tags") or []
    timed, on_cine = result.times_ms is not None, result.cine_mask or result.given_on_cine
    return page_template(PAGES / "report.html").render(
        title=title,
        names=NAMES,
        version=summary.get("vndm_version", __version__),
        summary=summary,
        quality=summary["quality"],
        planes={plane["plane"]: plane for plane in summary["quality"]["planes"]},
        messages=_messages(summary),
        unseen=_unseen(result),
        few_tags=few_tags,
        unmeasured=palette.unmeasured(summary),
        segments=segments.to_dict("records"),
        levels=levels.to_dict("records"),
        engineering=function.engineering,
        es=function.es,
        timed=timed,
        # A small heart needs more decimals.
        mm_decimals=2 + max(0, round(-np.log10(function.scale))),
        ml_decimals=max(0, 1 - int(np.floor(np.log10(np.fmax(function.edv_ml / 3, 1e-6))))),
        bullseyes=charts.bullseyes(function, summary),
        curves=charts.curves(
            function, summary, np.asarray(result.times_ms if timed else result.frames)
        ),
        scene=wall_scene(result),
        cine=on_cine and on_cine.stack.name,
        contours=_contours(on_cine),
        series_names=[shown.name for shown in result.image_series],
        has_given_wall=any(shown.given_wall for shown in result.image_series),
        image_series=[series_scene(shown) for shown in result.image_series],
    )
