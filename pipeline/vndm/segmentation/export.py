"""The short-axis stack among an export's cines, from their geometry and times."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import nibabel as nib
import numpy as np
from scipy import ndimage

from vndm.core.arrays import Affine, Vector
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.geometry.planes import USUAL_LONG_AXIS_RAS
from vndm.scans.cines import Cine
from vndm.scans.pixels import read_frames
from vndm.scans.selection import select
from vndm.scans.series import Scan, Series
from vndm.segmentation.stack import CineStack

# The scanner's own three planes are 49 degrees off or more.
LIKE_SHORT_AXIS = np.cos(np.radians(40))
PARALLEL, NEARLY_PARALLEL = np.cos(np.radians([3, 15]))
OTHER_RATE = np.log(1.25)
FEWEST_SLICES = 3
LATEST_START_MS = 120.0  # maps, perfusion and late enhancement start later in the beat
SAME_SLICE = 0.6  # of the thickness
USUAL_THICKNESS_MM = 8.0


class NoCineError(VndmError):
    """The export has no short-axis cine stack."""


def is_no_cine(choice: str | None) -> bool:
    """Whether the user asks for no cine to be used."""
    return choice is not None and choice.strip().lower() == "none"


def short_axis_cines(
    cines: Sequence[Cine], choice: str | None = None, tagged: Sequence[Series] = ()
) -> list[Cine]:
    """One cine for each slice, in order: the stack that is most like the `tagged` series.

    `choice` picks or drops series, as in `8-19,-12`.
    """
    chosen = select([cine.name for cine in cines], choice if cines else None, "--cine")
    usable = [cine for cine in cines if cine.name in chosen and _starts_at_ed(cine)]
    if choice and len(usable) < FEWEST_SLICES:  # the user may know better
        usable = [cine for cine in cines if cine.name in chosen]
    stacks = [
        _one_per_slice([cine for cine in usable if abs(_normal(cine) @ normal) > PARALLEL], tagged)
        for normal in map(np.array, {tuple(_normal(cine)): None for cine in usable})
    ]
    stacks = [stack for stack in stacks if len(stack) >= FEWEST_SLICES]
    if not stacks:
        raise NoCineError(
            f"{'--cine picks' if choice else 'The scan has'} no short-axis cine to make a mask "
            f"from: that takes {FEWEST_SLICES} or more parallel, untagged slices that start at the "
            "R wave. Export the cine stack with the tags, or give a mask: vndm recover MASK SCAN."
        )
    planes = np.unique([one.world_from_pixel[:3].round(2) for one in tagged], axis=0)

    def likeness(stack: list[Cine]) -> tuple[bool, bool, int]:
        """Only short axes are tagged in several parallel planes."""
        normal = _normal(stack[0])
        parallel = sum(abs(plane[:, 2] @ normal) > NEARLY_PARALLEL for plane in planes)
        return parallel > 1, abs(normal @ USUAL_LONG_AXIS_RAS) > LIKE_SHORT_AXIS, len(stack)

    return max(reversed(stacks), key=likeness)  # the last of equals: a repeat replaces a failure


def cines_for_mask(scan: Scan, choice: str | None) -> tuple[list[Cine], list[Finding]]:
    """The visit's own stack. Failing that another's, since anonymisers may part them too."""
    every, tagged = [*scan.cines, *scan.other_cines], [one.series for one in scan.tagged]
    slices = []
    if choice is None:
        with suppress(NoCineError):
            slices = short_axis_cines(scan.cines, tagged=tagged)
    slices = slices or short_axis_cines(every, choice, tagged)
    name, findings = stack_name(slices), []
    if not {cine.name for cine in slices} <= {cine.name for cine in scan.cines}:
        message = (
            f"By its headers, the cine ({name}) is of another visit or patient than the "
            "tags. Export this visit's cine with them, or give its mask."
        )
        findings.append(Finding("cine_of_other_visit", "serious", message))
    if 2 * sum(_at_other_rate(cine, tagged) for cine in slices) > len(slices):
        message = (
            f"The cine ({name}) was taken at another heart rate than the tags, as under stress, so "
            "its ventricle may have another size. Pick another with --cine, or use --cine none."
        )
        findings.append(Finding("cine_at_other_rate", "warning", message))
    if tilted := _tilted_beyond(slices, scan.cines):
        message = (
            f"Of the cine, {stack_name(tilted)} is left out, since it is tilted against the stack "
            f"({name}). The mask may lack that part of the ventricle; check the report's contours."
        )
        findings.append(Finding("cine_not_parallel", "warning", message))
    return slices, findings


def _at_other_rate(cine: Cine, tagged: Sequence[Series]) -> bool:
    """False where the headers do not tell."""
    beats = [one.beat_ms for one in tagged if one.beat_ms]
    return bool(
        beats and cine.beat_ms and abs(np.log(cine.beat_ms / np.median(beats))) > OTHER_RATE
    )


def _tilted_beyond(slices: list[Cine], cines: Sequence[Cine]) -> list[Cine]:
    """The cines that were planned a little off this stack, at places where it has no slice."""
    normal = _normal(slices[0])
    heights = np.array([_height(cine, normal) for cine in slices])
    return [
        cine
        for cine in cines
        if NEARLY_PARALLEL < abs(_normal(cine) @ normal) <= PARALLEL and _starts_at_ed(cine)
        if np.abs(heights - _height(cine, normal)).min() > _reach_mm(cine)
    ]


def _starts_at_ed(cine: Cine) -> bool:
    times = cine.times_ms
    return times is not None and len(times) > 1 and times[0] < LATEST_START_MS


def _affine(cine: Cine) -> Affine:
    assert cine.world_from_pixel is not None
    return cine.world_from_pixel


def _normal(cine: Cine) -> Vector:
    return _affine(cine)[:3, 2]


def _height(cine: Cine, normal: Vector) -> float:
    return float(normal @ (_affine(cine) @ [*np.divide(cine.shape, 2), 0, 1])[:3])


def _protocol(cine: Cine) -> tuple:
    return cine.shape, cine.thickness_mm, round(float(np.linalg.norm(_affine(cine)[:, 0])), 2)


def _reach_mm(cine: Cine) -> float:
    """A slice that lies nearer than this is a repeat."""
    return SAME_SLICE * (cine.thickness_mm or USUAL_THICKNESS_MM)


def _one_per_slice(parallel: list[Cine], tagged: Sequence[Series]) -> list[Cine]:
    """Of repeats, the last that is at the tags' heart rate, original, and of the usual protocol."""
    normal, counts = _normal(parallel[0]), Counter(map(_protocol, parallel))

    def preference(cine: Cine) -> tuple[bool, bool, int]:
        return not _at_other_rate(cine, tagged), not cine.images[0].derived, counts[_protocol(cine)]

    kept: dict[float, Cine] = {}
    for cine in sorted(parallel, key=preference)[::-1]:
        height = _height(cine, normal)
        if all(abs(height - other) > _reach_mm(cine) for other in kept):
            kept[height] = cine
    return [kept[height] for height in sorted(kept)]


def stack_name(cines: Sequence[Cine]) -> str:
    numbers = sorted({int(cine.name.split()[1]) for cine in cines})
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return "series " + ",".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else f"{r[0]}" for r in runs)


def read_export(cines: Sequence[Cine], choice: str | None = None, frame: int = 0) -> CineStack:
    return read_stack(short_axis_cines(cines, choice), frame)


def read_stack(slices: Sequence[Cine], frame: int = 0) -> CineStack:
    """That frame of each slice, on the middle slice's grid. The first is at the R wave."""
    if frame >= (frames := min(len(cine.images) for cine in slices)):
        raise VndmError(f"The cine has frames 0 to {frames - 1}. Give --frame one of them.")
    middle = slices[len(slices) // 2]
    heights = np.array([_height(cine, _normal(middle)) for cine in slices])
    gaps = np.diff(heights)
    step = float(np.sign(gaps[0]) * np.quantile(np.abs(gaps), 0.25, method="lower"))
    places = (heights - heights[0]) / step
    grid = _affine(middle) @ np.diag([1, 1, step, 1])
    grid[:, 3] -= places[len(slices) // 2] * grid[:, 2]
    images = [
        _on_grid(cine, frame, grid, place, middle.shape)
        for cine, place in zip(slices, places, strict=True)
    ]
    header = nib.Nifti1Header()
    header.set_data_shape((*middle.shape, round(places[-1]) + 1))
    header.set_qform(grid, "scanner")
    header.set_sform(grid, "scanner")
    header.set_xyzt_units("mm")
    spacing = np.linalg.norm(grid[:3, [2, 0, 1]], axis=0)
    return CineStack(stack_name(slices), np.stack(images), places, spacing, header)


def _on_grid(
    cine: Cine, frame: int, grid: Affine, place: float, shape: tuple[int, int]
) -> np.ndarray:
    """Slices may differ in their field of view."""
    move = np.linalg.solve(_affine(cine), grid)[:2]
    image, offset = read_frames(cine, [frame])[0], place * move[:, 2] + move[:, 3]
    return ndimage.affine_transform(
        image, move[:, :2], offset, shape, order=1, mode="grid-constant"
    )
