"""Whether all planes cover the same beat."""

import numpy as np
from jaxtyping import Bool, Float, Int

from vndm.alignment.contraction import ContractionCurves, peak_frame
from vndm.core.findings import Finding
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations

STRETCHES = np.exp(np.linspace(-0.8, 0.8, 81))
LEAST_CONTRACTION = 0.02
# Planes differ a little by nature. With equally many frames, only a large stretch counts.
COUNTED_STRETCH, COUNTED_MISFIT_RATIO = 1.07, 1.25
FREE_STRETCH, FREE_MISFIT_RATIO, FREE_MISFIT = 1.14, 2.0, 0.1
SINGLE_SLACK = 1.5  # one plane alone may cut through a region that contracts late
MATCHING = 0.12  # a stretch that leaves more than this does not explain the difference
SERIOUS_SHARE = 0.2  # of the frames, with one view only


def last_frames(tags: Observations) -> Int[np.ndarray, " plane"]:
    """Each plane's last frame with a tag, or -1."""
    frame, tag = np.nonzero(tags.valid)
    last = np.full(len(tags.normals), -1)
    np.maximum.at(last, tags.plane[tag], frame)
    return last


def listed(table: TagTable, planes: Bool[np.ndarray, " plane"]) -> str:
    """The quoted names of these planes, for a message."""
    return ", ".join(f"'{table.plane_names[plane]}'" for plane in np.flatnonzero(planes))


def uneven_beats(tags: Observations, curves: ContractionCurves, table: TagTable) -> list[Finding]:
    """A finding if some planes' contraction is the others', but stretched over the frames."""
    if tags.times_ms is not None:
        return []
    last, usable = last_frames(tags), curves.weight > 0
    single = np.eye(len(last), dtype=bool)
    groups = sorted((last == count for count in np.unique(last)), key=np.sum)
    groups = [~tags.plane_is_sax, *groups, *single]
    for group in groups:
        own, others = group & usable, ~group & usable
        if (
            not own.any()
            or curves.weight[own].sum() < 0.04 * curves.weight.sum()
            or not others.any()
        ):
            continue
        counts = [np.median(last[planes]) + 1 for planes in (own, others)]
        slack = SINGLE_SLACK if own.sum() == 1 else 1.0
        if stretch := _stretch(
            curves.pooled(own), curves.pooled(others), counts[0] / counts[1], slack
        ):
            message = (
                f"The planes' beats differ in length: {listed(table, own)} take about "
                f"{abs(stretch - 1):.0%} {'more' if stretch > 1 else 'fewer'} frames for the same "
                "motion than the rest, so one frame number stands for different moments. Add a "
                "time_ms column with each plane's own times."
            )
            return [Finding("beats_differ", "serious", message)]
    return []


def _stretch(
    curve: Float[np.ndarray, " frame"],
    reference: Float[np.ndarray, " other"],
    by_count: float,
    slack: float,
) -> float | None:
    """The factor by which `curve` is `reference` stretched in time, or None if it is not.

    `by_count` is the ratio of their numbers of frames. `slack` scales the thresholds.
    """
    if min(len(curve), len(reference)) < 6 or min(curve.max(), reference.max()) < LEAST_CONTRACTION:
        return None
    misfits = np.array([_misfit(curve, reference, stretch) for stretch in STRETCHES])
    best, same = float(STRETCHES[misfits.argmin()]), _misfit(curve, reference, 1.0)
    counted = abs(np.log(by_count)) > slack * np.log(COUNTED_STRETCH)
    if counted and same > COUNTED_MISFIT_RATIO * _misfit(curve, reference, by_count):
        return by_count
    large = abs(np.log(best)) > slack * np.log(FREE_STRETCH)
    matches = misfits.min() < MATCHING
    return (
        best
        if large and matches and same > max(FREE_MISFIT_RATIO * misfits.min(), FREE_MISFIT)
        else None
    )


def _misfit(
    curve: Float[np.ndarray, " frame"], reference: Float[np.ndarray, " other"], stretch: float
) -> float:
    """The sine of the angle between two curves, over the frames that both cover."""
    at = np.arange(len(curve)) / stretch
    shared = at <= len(reference) - 1
    if shared.sum() < 6:
        return 1.0
    own, other = curve[shared], np.interp(at[shared], np.arange(len(reference)), reference)
    cosine = own @ other / (np.linalg.norm(own) * np.linalg.norm(other) + 1e-12)
    return float(np.sqrt(1 - np.clip(cosine, 0, 1) ** 2))


def empty_frames(tags: Observations, table: TagTable) -> list[Finding]:
    """A finding that lists the frames without tags, if any."""
    frames = (np.flatnonzero(~tags.valid.any(axis=1)) + table.first_frame).tolist()
    message = f"Frames {frames} have no tags; their motion is interpolated."
    return [Finding("frames_without_tags", "warning", message)] if frames else []


def early_ends(tags: Observations, curves: ContractionCurves, table: TagTable) -> list[Finding]:
    """A finding if one view, or else some planes, end before the others."""
    return _one_view(tags, curves, table) or _early_planes(tags, table)


def _times(tags: Observations) -> Float[np.ndarray, "frame plane"]:
    """The times in ms, or the frame numbers if the table has none."""
    frames = np.arange(tags.frames, dtype=float)[:, None].repeat(len(tags.normals), axis=1)
    return frames if tags.times_ms is None else tags.times_ms


def _one_view(tags: Observations, curves: ContractionCurves, table: TagTable) -> list[Finding]:
    """A finding that lists the frames which have only short-axis or only long-axis tags."""
    if len(set(tags.is_sax)) < 2:
        return []
    times, last = _times(tags), last_frames(tags)
    ends = np.where(last >= 0, times[last, np.arange(len(last))], -np.inf)
    longest = int(ends.argmax())
    clock, lacking = times[: last[longest] + 1, longest], ~tags.plane_is_sax[longest]
    if tags.times_ms is None:
        valid = tags.valid[: len(clock)]
        views = [valid[:, tags.is_sax == sax].sum(axis=1) > 0 for sax in (False, True)]
        alone = views[0] != views[1]
        lacking = views[0][alone].sum() > views[1][alone].sum()
    else:
        alone = clock > ends[tags.plane_is_sax == lacking].max() + 1.5 * np.diff(clock).mean()
    if not alone.any():
        return []
    frames = np.flatnonzero(alone)
    at_peak = peak_frame(curves.pooled(curves.weight > 0)) in frames
    since = "" if tags.times_ms is None else f" (from {clock[frames[0]]:.0f} ms)"
    message = (
        f"Frames {_spans(frames + table.first_frame)}{since} have one view only: the "
        f"{'short' if lacking else 'long'}-axis planes stop early or lack them, so motion through "
        "the other planes is a guess there. Track all planes equally far, or drop these frames."
    )
    serious = at_peak or alone.mean() > SERIOUS_SHARE
    return [Finding("frames_with_one_view", "serious" if serious else "warning", message)]


def _early_planes(tags: Observations, table: TagTable) -> list[Finding]:
    """A finding that names the planes which end well before the last, if any."""
    last = last_frames(tags)
    ends = np.where(last >= 0, _times(tags)[last, np.arange(len(last))], np.nan)
    early = ends < (1 - SERIOUS_SHARE) * np.nanmax(ends)
    if not early.any():
        return []
    message = (
        f"Planes {listed(table, early)} stop early, the first after frame "
        f"{last[early].min() + table.first_frame}; later motion there comes from the other planes."
    )
    return [Finding("planes_stop_early", "warning" if early.mean() > 0.25 else "note", message)]


def _spans(frames: Int[np.ndarray, " frame"]) -> str:
    """Frame numbers as text, such as "3 to 5, 8"."""
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
