"""Telling apart the visits in one export, and rest from stress, by all that anonymisers leave.

A date or a study's UID settles it. Any other clue only proposes groups, which count as visits if
they image the same planes again.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from vndm.core.arrays import transform
from vndm.core.errors import VndmError
from vndm.masks.formats.slices import largest_parallel_set
from vndm.scans.cines import Cine, grouped, layers_by
from vndm.scans.judging import Verdict
from vndm.scans.pattern import demodulate
from vndm.scans.repeats import coplanar, same_tags, series_of

PARALLEL_DEG, SAME_VIEW_DEG = 0.5, 20.0
REPLANNED_MM = 20.0  # a plane that is planned anew passes this near to the old one's centre
OTHER_RATE = 1.2  # breath-holds of one visit differ by up to about a tenth either way
OTHER_MOTION = 1.35  # a failed breath-hold changes it by about a tenth
STACK = 5  # parallel planes
NAMES = {"day": "study date", "study": "Study Instance UID"}

Groups = list[list[Verdict]]


@dataclass(frozen=True)
class Visits:
    groups: Groups  # in the order of their first series
    clues: list[str]  # what they differ in


def require_one_patient(tagged: list[Cine], export: list[Cine]) -> None:
    one_study = len(studies := {cine.origin.study for cine in tagged}) == 1 and "" not in studies
    for field in ("patient_id", "patient_name"):
        known = [cine for cine in tagged if getattr(cine.origin, field)]
        patients = grouped(known, partial(_label, field))
        if len(patients) > 1 and not (one_study and _scrambled(field, export)):
            groups = "; ".join(", ".join(cine.name for cine in cines) for cines in patients)
            raise VndmError(
                f"The tagged series are of {len(patients)} patients ({groups}). Give one "
                "patient's files, or pick their series with --series."
            )


def sort_into_visits(tagged: list[Verdict], export: list[Cine]) -> Visits:
    clue, parts = next(_splits(tagged, export), ("", []))
    if not parts:
        return Visits([tagged], [])
    within = [sort_into_visits(part, export) for part in parts]
    order = [verdict.cine.name for verdict in tagged]
    groups = [group for visits in within for group in visits.groups]
    groups.sort(key=lambda group: order.index(group[0].cine.name))
    return Visits(groups, list(dict.fromkeys([clue, *(c for one in within for c in one.clues)])))


def of_same_visit(cines: list[Cine], tagged: list[Cine], export: list[Cine]) -> list[Cine]:
    for field in ("patient_id", "patient_name", *NAMES):
        values = {_label(field, cine) for cine in tagged} - {""}
        if values and not _scrambled(field, export):
            cines = [cine for cine in cines if _label(field, cine) in {*values, ""}]
    for label in [*_folder_labels(tagged), _frame_of_reference]:
        values = set(map(label, tagged))
        nearer = [cine for cine in cines if label(cine) in values]
        normals = [cine.normal for cine in nearer if len(cine.images) > 1]
        if normals and len(largest_parallel_set(np.array(normals))) >= STACK:
            cines = nearer
    return cines


def heart_rate(group: list[Verdict]) -> float | None:
    beats = [beat for verdict in group if (beat := verdict.cine.beat_ms)]
    return 60_000 / float(np.median(beats)) if beats else None


def _label(field: str, cine: Cine) -> Hashable:
    return getattr(cine.origin, field)


def _frame_of_reference(cine: Cine) -> Hashable:
    return cine.origin.frame_of_reference


def _folder_labels(cines: list[Cine]) -> list[Callable[[Cine], Hashable]]:
    depths = range(1, 1 + max(len(cine.images[0].folder) for cine in cines))
    return [partial(lambda depth, cine: cine.images[0].folder[:depth], depth) for depth in depths]


def _series_key(cine: Cine) -> Hashable:
    return cine.images[0].series_number, cine.origin.series


def _scrambled(field: str, export: list[Cine]) -> bool:
    """Whether an anonymiser drew it anew for each series."""
    pairs = {(_label(field, cine), _series_key(cine)) for cine in export if _label(field, cine)}
    return len(pairs) > 2 and max(Counter(value for value, _ in pairs).values()) == 1


def _splits(tagged: list[Verdict], export: list[Cine]) -> Iterator[tuple[str, Groups]]:
    """Each way in which the series fall into visits, the most reliable first."""

    def by(label: Callable[[Cine], Hashable]) -> Groups:
        return grouped(tagged, lambda verdict: label(verdict.cine))

    if len(tagged) < 2:
        return
    for field, name in NAMES.items():
        parts = by(partial(_label, field))
        stated = sum(bool(_label(field, part[0].cine)) for part in parts)
        if (stated > 1 and not _scrambled(field, export)) or _image_again(parts):
            yield name, parts
    in_file_order = sorted(tagged, key=lambda one: one.cine.images[0].file.name)
    proposals = [
        ("frame of reference", by(_frame_of_reference)),
        *(("folder", by(label)) for label in _folder_labels([one.cine for one in tagged])),
        ("series of the same number", layers_by(in_file_order, _series_number)),
    ]
    for clue, parts in proposals:
        series = min(len({_series_key(one.cine) for one in part}) for part in parts)
        if series > 1 and (_image_again(parts) or _share_both_views(parts)):
            yield clue, [sorted(part, key=_series_number) for part in parts]
    for clue, parts in chain(_by_heart_rate(tagged), _by_order(tagged)):
        if not _is_repeat(parts):
            yield clue, parts


def _is_repeat(parts: Groups) -> bool:
    """Whether one group is a single slice, imaged again as after a failed breath-hold."""
    fewer, more = (len(_distinct_slices(part)) for part in sorted(parts, key=len))
    return fewer == 1 and more > 1


def _distinct_slices(group: list[Verdict]) -> list[Verdict]:
    """The first series of each plane."""
    return [
        one
        for at, one in enumerate(group)
        if not any(coplanar(series_of(one), series_of(other)) for other in group[:at])
    ]


def _series_number(verdict: Verdict) -> int:
    return verdict.cine.images[0].series_number


def _by_heart_rate(tagged: list[Verdict]) -> Iterator[tuple[str, Groups]]:
    beats = np.array([verdict.cine.beat_ms or np.nan for verdict in tagged])
    if np.isnan(beats).any():  # frames that divide the beat are closer together in a shorter one
        if len({len(verdict.cine.images) for verdict in tagged}) > 1:
            return
        beats = np.array([np.ptp(series_of(verdict).times_ms) for verdict in tagged])
    for limit in sorted(np.unique(beats)[1:], key=lambda b: beats[beats < b].max() / b):
        fast = beats < limit
        parts = [[v for v, f in zip(tagged, fast, strict=True) if f == side] for side in (0, 1)]
        apart = np.median(beats[~fast]) > OTHER_RATE * np.median(beats[fast])
        if apart and _image_again(parts):
            yield "heart rate", parts


def _by_order(tagged: list[Verdict]) -> Iterator[tuple[str, Groups]]:
    """From some series on the planes come again, but planned anew, or with another contraction."""
    again = np.array([[_again(one, other) for other in tagged] for one in tagged])

    def shares(cut: int) -> list[float]:
        """The shares of the two groups that pair off; a repeat stands for one plane alone."""
        paired = (maximum_bipartite_matching(csr_array(again[:cut, cut:])) >= 0).sum()
        return sorted([paired / cut, paired / (len(tagged) - cut)])

    cut = max(range(2, len(tagged) - 1), key=shares, default=0)
    if not cut or shares(cut)[0] < 0.5 or shares(cut)[1] <= 0.5:
        return
    parts = [tagged[:cut], tagged[cut:]]
    pairs = [(parts[0][a], parts[1][b]) for a, b in np.argwhere(again[:cut, cut:])]
    exact = [pair for pair in pairs if coplanar(*map(series_of, pair))]
    if 2 * len(exact) < len(pairs):
        yield "the planning of their planes", parts
    elif abs(np.median([np.log(_motion(a) / _motion(b)) for a, b in exact])) > np.log(OTHER_MOTION):
        yield "how far their tags move", parts


def _motion(verdict: Verdict) -> float:
    """The tags' largest rms change of phase over systole, where they last."""
    assert verdict.pattern
    pixels, squares = series_of(verdict).from_first_tagged().pixels, np.zeros(1)
    for wave in verdict.pattern.waves:
        local = demodulate(pixels[: len(pixels) // 2 + 1], wave).amplitude
        phases = np.angle(local[1:] * local[:-1].conj()).cumsum(axis=0)
        weakest = np.abs(local).min(axis=0) ** 2
        weights = np.minimum(4 * weakest / np.average(weakest, weights=weakest), 1) ** 2
        squares = squares + phases**2 @ weights / weights.sum()
    return float(np.sqrt(squares.max()))


def _image_again(parts: Groups) -> bool:
    """Whether most series of each group show a plane of the largest group's."""
    largest, *others = sorted(parts, key=len, reverse=True)
    shares = [np.mean([any(_again(a, b) for b in largest) for a in part]) for part in others]
    return bool(shares and min(shares) > 0.5)


def _share_both_views(parts: Groups) -> bool:
    """Whether every group has the same two views, wherever the patient lay."""
    shared = [
        one.cine.normal
        for one in parts[0]
        if all(any(_same_view(one, other) for other in part) for part in parts[1:])
    ]
    crossing = any(abs(a @ b) < 0.5 for a in shared for b in shared)
    return len(parts) > 1 and bool(crossing)


def _again(first: Verdict, second: Verdict) -> bool:
    """Whether they are the same slice of the heart, rather than neighbours in a stack."""
    if not _same_view(first, second):
        return False
    one, other = series_of(first), series_of(second)
    centre = transform(one.world_from_pixel, np.array([*one.pixels.shape[1:], 0]) / 2)
    height = abs(transform(np.linalg.inv(other.world_from_pixel), centre)[2])
    parallel = _angle_deg(first, second) < PARALLEL_DEG
    return bool(height < (one.thickness_mm / 2 if parallel else REPLANNED_MM))


def _same_view(first: Verdict, second: Verdict) -> bool:
    """Lines that cross another series' complete it. A grid is the same at any angle."""
    grids = all(one.pattern and len(one.pattern.waves) > 1 for one in (first, second))
    return _angle_deg(first, second) < SAME_VIEW_DEG and (grids or same_tags(first, second))


def _angle_deg(first: Verdict, second: Verdict) -> float:
    return float(np.degrees(np.arccos(min(1, abs(first.cine.normal @ second.cine.normal)))))
