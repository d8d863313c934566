"""What each series of an export is to vndm, and why: tags, the cine, a copy, or other."""

from typing import Literal, NamedTuple

from vndm.scans.cines import Cine
from vndm.scans.judging import Verdict
from vndm.scans.reading import Survey, usable_scan
from vndm.scans.stacks import (
    StackChoice,
    at_other_rate,
    choose_stack,
    same_slice,
    stack_of_visit,
    starts_at_trigger,
)


class Role(NamedTuple):
    """A series' kind, and the reason for it."""

    kind: Literal["tags", "cine", "copy", "other"]
    reason: str


def stack_of_survey(survey: Survey, choice: str | None) -> StackChoice:
    """The stack that goes with the export's tags; or with no tags, its best."""
    if any(verdict.series for verdict in survey.verdicts):
        return stack_of_visit(usable_scan(survey), choice)
    return choose_stack(survey.cines, choice)


def roles(survey: Survey, stack: StackChoice | None) -> list[Role]:
    """The role of each of the survey's series, given the stack that a mask would be made from."""
    tagged = [verdict.cine for verdict in survey.verdicts if verdict.series]
    untagged = {cine.name for cine in survey.cines}
    return [
        _of_untagged(verdict, stack, tagged)
        if stack and verdict.cine.name in untagged
        else _of_verdict(verdict)
        for verdict in survey.verdicts
    ]


def _of_verdict(verdict: Verdict) -> Role:
    """The role of a series that has no bearing on the stack."""
    if verdict.series:
        return Role("tags", "")
    return Role("copy" if verdict.is_copy else "other", verdict.reason)


def _of_untagged(verdict: Verdict, stack: StackChoice, tagged: list[Cine]) -> Role:
    """The role of an untagged series, by how it stands to the stack."""
    cine = verdict.cine
    if any(cine.name == one.name for one in stack.slices):
        return Role("cine", f"of the short-axis stack that is {stack.reason}")
    taken = next((one for one in stack.slices if same_slice(cine, one)), None)
    if taken is None or not starts_at_trigger(cine):
        return Role("other", f"{verdict.reason}, and not of the short-axis stack")
    if cine.images[0].derived or cine.images[0].checksum == taken.images[0].checksum:
        return Role("copy", f"a copy of {taken.name}")
    if at_other_rate(cine, tagged):
        return Role("other", f"the slice of {taken.name}, at another heart rate than the tags")
    return Role("other", f"the slice of {taken.name}, which is used in its place")
