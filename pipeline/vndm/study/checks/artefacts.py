"""The artefacts that the fit met, named by their cause, with their series and segments."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from vndm.analysis.segments import SEGMENTS, segment_of
from vndm.core.arrays import Points, Vector, Wall
from vndm.core.findings import Finding
from vndm.scans.series import has_directions

if TYPE_CHECKING:
    from vndm.fit.pixels.fit import ImageFit
    from vndm.fit.pixels.views import View

# Means over a segment or a series: of the share with no signal, and of the still tags' ratio.
VOID_SHARE, STILL_RATIO = 0.2, 0.15
MUCH_VOID, MUCH_STILL = 0.2, 0.2  # means over the whole wall, from which global strain may be wrong
LEAST_STILL = 0.05  # likewise; a thin or a stiff part of the wall can leave less than this
WRAP_BRIGHTENING = 0.4  # wrap adds its tissue's brightness with its tags; ghosts only move some
UNEVEN_GAIN, UNEVEN_PACE = 0.1, 0.06  # sds between the series' beats
IN_BLOOD = 0.8  # still tags count in full if the blood shows this share of them
FEWEST_PIXELS = 60.0  # over all frames; a plane that grazes a segment says little of it


@dataclass(frozen=True)
class Spoilage:
    """How much each cell of the wall's images was spoilt."""

    names: list[str]
    series: Int[np.ndarray, " cell"]
    origin: Points
    muscle: Float[np.ndarray, " cell"]  # in pixels
    void: Float[np.ndarray, " cell"]  # 1 where there is no signal
    still: Float[np.ndarray, " cell"]  # the contrast of still tags, over that of the wall's own
    brightness: Float[np.ndarray, " cell"]

    @classmethod
    def of(cls, fit: "ImageFit") -> "Spoilage":
        """What the fit's last step estimated, in the cells that show muscle."""
        muscle, signal = fit.pixels.muscle.sum(axis=0), fit.state.estimates.signal
        confirmed = np.clip(fit.state.estimates.still_in_blood / IN_BLOOD, 0, 1) ** 2
        columns = (
            fit.cells.series,
            fit.geometry.origin,
            muscle,
            np.broadcast_to(1 - signal, muscle.shape),
            fit.state.still_tag_ratios().clip(max=1) * signal * confirmed,
            fit.pixels.values.mean(axis=0),
        )
        views = fit.stack.views
        every = cls([view.name for view in views], *(one[muscle > 2] for one in columns))
        # A failed breath-hold counts little in the fit, and spoils nothing if it was repeated well.
        still = every.means(every.still, every.series, len(views))
        redone = [
            any(other < own / 3 and _repeats(a, b) for b, other in zip(views, still, strict=True))
            for a, own in zip(views, still, strict=True)
        ]
        kept = (muscle > 2) & ~np.array(redone)[fit.cells.series]
        return cls(every.names, *(one[kept] for one in columns))

    def means(self, values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
        """The mean over each group's muscle; near zero for a group with very little."""
        sums = np.bincount(group, self.muscle * values, groups)
        return sums / np.maximum(np.bincount(group, self.muscle, groups), FEWEST_PIXELS)

    def by_segment(self, ed: Wall, rv_insertion: Vector | None) -> Float[np.ndarray, "2 segment"]:
        """The means of `void` and of `still`."""
        segment = segment_of(ed, self.origin, rv_insertion) - 1
        return np.array([self.means(x, segment, len(SEGMENTS)) for x in (self.void, self.still)])

    def brightening(self) -> float:
        """The gain in relative brightness per unit of `still`, by regression within series."""
        still, bright = (
            self.means(x, self.series, len(self.names))[self.series]
            for x in (self.still, self.brightness)
        )
        change = self.muscle * (self.still - still)
        return float(change @ (self.brightness / (bright + 1e-6)) / (change @ self.still + 1e-6))


def _repeats(first: "View", second: "View") -> bool:
    """Whether the second shows the first's plane, with tags in all its directions."""
    return first.plane == second.plane and has_directions(second.waves, first.waves)


def spoilt_segments(shares: Float[np.ndarray, "2 segment"]) -> Bool[np.ndarray, "2 segment"]:
    """Those under a void, and those under still tags. The apical cap is never seen well."""
    spoilt = (shares > [[VOID_SHARE], [STILL_RATIO]]) & (SEGMENTS < 17)
    spoilt[1] &= shares[1, :16].mean() > LEAST_STILL
    return np.asarray(spoilt)


def artefact_findings(spoilage: Spoilage, shares: Float[np.ndarray, "2 segment"]) -> list[Finding]:
    """`shares` are those of `Spoilage.by_segment`."""

    def place(values: np.ndarray, segments: np.ndarray) -> str:
        by_series = spoilage.means(values, spoilage.series, len(spoilage.names))
        names = [spoilage.names[n] for n in np.flatnonzero(by_series > by_series.max() / 4)]
        return f"segments {', '.join(map(str, SEGMENTS[segments]))}, in {'; '.join(names)}"

    (in_void, under_still), findings = spoilt_segments(shares), []
    if in_void.any():
        much = np.average(spoilage.void, weights=spoilage.muscle) > MUCH_VOID
        message = (
            f"The wall has little or no signal in {place(spoilage.void, in_void)}: a signal void, "
            "as from an implant, or too far from the coil. A scar could hide there, so their "
            "intervals are wide."
        )
        findings.append(Finding("signal_void", "serious" if much else "warning", message))
    if under_still.any():
        much = np.average(spoilage.still, weights=spoilage.muscle) > MUCH_STILL
        where = f"Tags that do not move lie over {place(spoilage.still, under_still)}"
        wraps = spoilage.brightening() > WRAP_BRIGHTENING
        cause = (
            "wrap of other tissue, from too small a field of view"
            if wraps
            else "ghosts, from breathing or moving during the series"
        )
        message = (
            f"{where}: most likely {cause}. They were subtracted, but strain there errs more. "
            "Check the tag lines in the report, and drop the worst series with --series."
        )
        findings.append(
            Finding(
                "wrap" if wraps else "breathing_ghosts", "serious" if much else "warning", message
            )
        )
    return findings


def arrhythmia_findings(fit: "ImageFit") -> list[Finding]:
    """Beats that differ much between the series, in strength or in length."""
    clocks = fit.term.clocks
    gain, pace = clocks.values[:, :2].T
    # A heart rate that the headers state, and that changes nothing else, is no arrhythmia.
    if gain.std() < UNEVEN_GAIN and (pace - clocks.mean[:, 1]).std() < UNEVEN_PACE:
        return []
    weakest, strongest = (fit.stack.views[n].name for n in (gain.argmin(), gain.argmax()))
    low, high = (1 + np.array([gain.min(), gain.max()])) / (1 + gain.mean())
    differ = bool(high - low > 0.02)  # or only their lengths do
    strengths = (
        f"from {low:.0%} of the mean contraction in {weakest} to {high:.0%} in {strongest}, "
    )
    message = (
        f"The beats differ between series, as in an arrhythmia: {strengths * differ}"
        f"with an sd of {pace.std():.0%} in the length of systole. The result is the mean beat, "
        "and its intervals allow for this."
    )
    return [Finding("arrhythmia", "warning", message)]
