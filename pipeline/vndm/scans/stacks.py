"""Which of a visit's untagged cines is the short-axis stack that goes with its tags, and why."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.geometry.planes import USUAL_LONG_AXIS_RAS
from vndm.scans.cines import Cine, grouped
from vndm.scans.selection import select
from vndm.scans.series import Scan
from vndm.scans.visits import OTHER_RATE

# The scanner's own three planes are 49 degrees off or more.
LIKE_SHORT_AXIS = np.cos(np.radians(40))
PARALLEL, NEARLY_PARALLEL = np.cos(np.radians([3, 15]))
FEWEST_SLICES = 3
LATEST_START_MS = 120.0  # maps, perfusion and late enhancement start later in the beat
SAME_SLICE = 0.6  # of the thickness
USUAL_THICKNESS_MM = 8.0


class NoCineError(VndmError):
    """The export has no short-axis cine stack."""


@dataclass(frozen=True)
class StackChoice:
    """One cine for each slice, in order, and the reason for taking these."""

    slices: list[Cine]
    reason: str
    # A second acquisition of the stack that suits the tags as well, by its headers.
    alternative: list[Cine] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    @property
    def name(self) -> str:
        """Its series, as `--cine` takes them."""
        return stack_name(self.slices)


def is_no_cine(choice: str | None) -> bool:
    """Whether the user asks for no cine to be used."""
    return choice is not None and choice.strip().lower() == "none"


def stack_name(cines: Sequence[Cine]) -> str:
    """Their series' numbers, such as "series 8-11,14"."""
    numbers = sorted({int(cine.name.split()[1]) for cine in cines})
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return "series " + ",".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else f"{r[0]}" for r in runs)


def stack_of_visit(scan: Scan, choice: str | None = None) -> StackChoice:
    """The visit's own stack. Failing that another's, since anonymisers may part them too."""
    tagged, stack = scan.tagged_cines, None
    if choice is None:
        with suppress(NoCineError):
            stack = choose_stack(scan.cines, tagged=tagged)
    stack = stack or choose_stack([*scan.cines, *scan.other_cines], choice, tagged)
    if {cine.name for cine in stack.slices} <= {cine.name for cine in scan.cines}:
        return stack
    message = (
        f"By its headers, the cine ({stack.name}) is of another visit or patient than the "
        "tags. Export this visit's cine with them, or give its mask."
    )
    return replace(
        stack, findings=[Finding("cine_of_other_visit", "serious", message), *stack.findings]
    )


def choose_stack(
    cines: Sequence[Cine], choice: str | None = None, tagged: Sequence[Cine] = ()
) -> StackChoice:
    """The original stack that is most like the `tagged` series in orientation, rate and time.

    `choice` picks or drops series, as in `8-19,-12`.
    """
    chosen = select([cine.name for cine in cines], choice if cines else None, "--cine")
    usable = [cine for cine in cines if cine.name in chosen and starts_at_trigger(cine)]
    if choice and len(usable) < FEWEST_SLICES:  # the user may know better
        usable = [cine for cine in cines if cine.name in chosen]
    stacks = [
        _by_slice([cine for cine in usable if abs(cine.normal @ normal) > PARALLEL], tagged)
        for normal in map(np.array, {tuple(cine.normal): None for cine in usable})
    ]
    if not (stacks := [stack for stack in stacks if len(stack) >= FEWEST_SLICES]):
        raise NoCineError(
            f"{'--cine picks' if choice else 'The scan has'} no short-axis cine to make a mask "
            f"from: that takes {FEWEST_SLICES} or more parallel, untagged slices that start at the "
            "R wave. Export the cine stack with the tags, or give a mask: vndm recover MASK SCAN."
        )
    planes = {(*cine.normal.round(2), round(cine.height(cine.normal))): cine for cine in tagged}

    def likeness(stack: list[list[Cine]]) -> tuple[bool, bool, int]:
        """What makes a stack the short axis. Only that is tagged in several parallel planes."""
        normal = stack[0][0].normal
        parallel = sum(abs(cine.normal @ normal) > NEARLY_PARALLEL for cine in planes.values())
        return parallel > 1, abs(normal @ USUAL_LONG_AXIS_RAS) > LIKE_SHORT_AXIS, len(stack)

    best = max(reversed(stacks), key=likeness)  # the last of equals: a repeat replaces a failure
    signs = ("parallel to the tagged slices", "at a short axis's usual angle", "the longest stack")
    reason = "picked by --cine" if choice else signs[np.flatnonzero(likeness(best))[0]]
    stack = _one_acquisition(best, tagged, reason)
    return replace(stack, findings=_rate_findings(stack, tagged) + _tilted_findings(stack, cines))


def starts_at_trigger(cine: Cine) -> bool:
    """Whether it has several frames, from the start of the beat."""
    times = cine.times_ms
    return times is not None and len(times) > 1 and times[0] < LATEST_START_MS


def at_other_rate(cine: Cine, tagged: Sequence[Cine]) -> bool:
    """Whether its heart rate is another state's than the tags'; False if no header tells."""
    beats = [one.beat_ms for one in tagged if one.beat_ms]
    if not beats or not cine.beat_ms:
        return False
    return bool(abs(np.log(cine.beat_ms / np.median(beats))) > np.log(OTHER_RATE))


def same_slice(cine: Cine, other: Cine) -> bool:
    """Whether `cine` images the slice of `other` again."""
    normal = other.normal
    reach_mm = SAME_SLICE * (cine.thickness_mm or USUAL_THICKNESS_MM)
    near = abs(cine.height(normal) - other.height(normal)) <= reach_mm
    return bool(near and abs(cine.normal @ normal) > NEARLY_PARALLEL)


def _by_slice(parallel: list[Cine], tagged: Sequence[Cine]) -> list[list[Cine]]:
    """For each slice in order, its best cines, the last acquired first.

    The best are at the tags' heart rate, original, and of the usual protocol.
    """

    def protocol(cine: Cine) -> tuple[object, ...]:
        """What the slices of one acquisition have in common."""
        assert cine.world_from_pixel is not None
        pixel_mm = round(float(np.linalg.norm(cine.world_from_pixel[:, 0])), 2)
        return cine.shape, cine.thickness_mm, pixel_mm

    def preference(cine: Cine) -> tuple[bool, bool, int]:
        """Greater for a better cine."""
        return not at_other_rate(cine, tagged), not cine.images[0].derived, counts[protocol(cine)]

    counts = Counter(map(protocol, parallel))
    slices: list[list[Cine]] = []
    for cine in sorted(parallel, key=preference)[::-1]:
        repeats = next((cines for cines in slices if same_slice(cine, cines[0])), None)
        if repeats is None:
            slices.append([cine])
        elif preference(cine) == preference(repeats[0]):
            repeats.append(cine)
    distinct = [[same[-1] for same in grouped(cines, _checksum)] for cines in slices]
    return sorted(distinct, key=lambda cines: cines[0].height(parallel[0].normal))


def _checksum(cine: Cine) -> int:
    """The same for a cine and its exact copy."""
    return cine.images[0].checksum


def _one_acquisition(slices: list[list[Cine]], tagged: Sequence[Cine], reason: str) -> StackChoice:
    """The last cine of each slice; but of a stack that was imaged twice, the nearer in time."""
    last, first = ([cines[end] for cines in slices] for end in (0, -1))
    if 2 * sum(len(cines) > 1 for cines in slices) <= len(slices):
        return StackChoice(last, reason)
    of_tags, of_last, of_first = map(_acquired_ms, (tagged, last, first))
    if abs(of_first - of_tags) < abs(of_last - of_tags):
        return StackChoice(first, f"{reason}, and the nearer to the tags in time", last)
    return StackChoice(last, f"{reason}, and the later of two", first)


def _acquired_ms(cines: Sequence[Cine]) -> float:
    """Their median time of day, or NaN."""
    times = [time for cine in cines if (time := cine.images[0].acquired_ms) is not None]
    return float(np.median(times)) if times else np.nan


def _rate_findings(stack: StackChoice, tagged: Sequence[Cine]) -> list[Finding]:
    """A finding if most of the stack is at another heart rate than the tags."""
    if 2 * sum(at_other_rate(cine, tagged) for cine in stack.slices) <= len(stack.slices):
        return []
    message = (
        f"The cine ({stack.name}) was taken at another heart rate than the tags, as under stress, "
        "so its ventricle may have another size. Pick another with --cine, or use --cine none."
    )
    return [Finding("cine_at_other_rate", "warning", message)]


def _tilted_findings(stack: StackChoice, cines: Sequence[Cine]) -> list[Finding]:
    """A finding for cines that were planned a little off the stack, where it has no slice."""
    tilted = [
        cine
        for cine in cines
        if NEARLY_PARALLEL < abs(cine.normal @ stack.slices[0].normal) <= PARALLEL
        if starts_at_trigger(cine) and not any(same_slice(cine, one) for one in stack.slices)
    ]
    if not tilted:
        return []
    message = (
        f"Of the cine, {stack_name(tilted)} is left out, since it is tilted against the stack "
        f"({stack.name}). The mask may lack that part of the ventricle; check the report's "
        "contours."
    )
    return [Finding("cine_not_parallel", "warning", message)]
