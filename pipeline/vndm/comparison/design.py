"""Who stands on which side of a comparison, and who is left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from vndm.cohort.exclusions import Exclusions, read_exclusions
from vndm.cohort.reading import read_table
from vndm.cohort.subjects import VISIT
from vndm.comparison.values import indexed_by_study, missing_column, study_values
from vndm.core.errors import VndmError

MOST_GROUPS = 8


@dataclass(frozen=True)
class Question:
    """The flags of `vndm compare`."""

    by: str
    where: Sequence[str] = ()  # each COLUMN=VALUE
    reference: str | None = None
    change: bool = False
    measures: Sequence[str] = ()


@dataclass(frozen=True)
class Contrast:
    """Each side has a row per subject; if `paired`, the same subjects in the same order."""

    name_a: str
    name_b: str
    a: pd.DataFrame
    b: pd.DataFrame
    paired: bool


def contrasts_of(results: Path, question: Question) -> tuple[list[Contrast], list[str]]:
    """Each group against the reference, and sentences that say who was left out and why."""
    studies, exclusions = _studies(results, question)
    notes: list[str] = []
    if unlabelled := int((studies[question.by] == "").sum()):
        notes.append(f"Left out, with no '{question.by}': {unlabelled} studies.")
    studies = studies[studies[question.by] != ""]
    groups = _groups(studies[question.by], question)
    visits = _two_visits(studies, question) if question.change else []
    sound = _sound(studies, exclusions, question.by, notes)
    values = study_values(results, sound, question.measures, exclusions)
    if question.change:
        notes.append(f"Each value is a subject's change from '{visits[0]}' to '{visits[1]}'.")
    sides = {
        group: _by_subject(values[(sound[question.by] == group).to_numpy()], visits, group, notes)
        for group in groups
    }
    enrolled = {g: set(studies.loc[studies[question.by] == g, "subject"]) for g in groups}
    return [_contrast(groups[0], other, sides, enrolled, notes) for other in groups[1:]], notes


def _studies(results: Path, question: Question) -> tuple[pd.DataFrame, Exclusions]:
    """The rows of subjects.csv that `where` picks."""
    if not (results / "subjects.csv").is_file():
        raise VndmError(
            f"{results} has no subjects.csv. Give the --out of a finished `vndm cohort`."
        )
    conditions = [term.partition("=") for term in question.where]
    named = [question.by, "status", "level", "codes", *(name for name, _, _ in conditions)]
    studies = indexed_by_study(read_table(results / "subjects.csv", named))
    if not {"status", "level", "codes"} <= set(studies) or studies.index.has_duplicates:
        raise VndmError(f"{results / 'subjects.csv'} was edited. Run `vndm cohort` again.")
    exclusions = read_exclusions(results, studies.index)
    if question.by not in studies:
        raise missing_column(question.by, studies, "--by")
    for name, equals, value in conditions:
        if not equals:
            raise VndmError(f"--where is '{name}'. Write COLUMN=VALUE, such as visit=baseline.")
        if name not in studies:
            raise missing_column(name, studies, "--where")
        if not (studies[name] == value).any():
            raise VndmError(
                f"--where: no row's '{name}' is '{value}'. It has {_listed(studies[name])}."
            )
        studies = studies[studies[name] == value]
    return studies, exclusions


def _listed(labels: pd.Series) -> str:
    names = [f"'{name}'" for name in labels.unique()]
    return ", ".join(names[:MOST_GROUPS] + ["..."] * (len(names) > MOST_GROUPS)) or "none"


def _groups(labels: pd.Series, question: Question) -> list[str]:
    """The reference, and then the others in the table's order."""
    groups = list(labels.unique())
    if not 2 <= len(groups) <= MOST_GROUPS:
        raise VndmError(
            f"--by: '{question.by}' has {len(groups)} value{'s' * (len(groups) != 1)} "
            f"({_listed(labels)}), and a comparison takes 2 to {MOST_GROUPS} groups. Give the "
            "manifest a column of groups, and run `vndm cohort` again."
        )
    if len({name.casefold() for name in groups}) < len(groups):
        raise VndmError(
            f"--by: some values of '{question.by}' differ only in their capitals "
            f"({_listed(labels)}). Spell each one way in the manifest, and run `vndm cohort` again."
        )
    if question.reference not in (None, *groups):
        raise VndmError(f"--reference: there is no '{question.reference}', only {_listed(labels)}.")
    return sorted(groups, key=lambda name: name != question.reference)


def _two_visits(studies: pd.DataFrame, question: Question) -> list[str]:
    visits = studies.index.get_level_values(1).to_series()
    visits = visits[visits != ""]
    if visits.nunique() != 2 or question.by.lower() == VISIT:
        raise VndmError(
            "--change compares groups in their change between two visits. It needs --by a column "
            f"of groups, and a column `visit` with two values; found {_listed(visits)}."
        )
    return list(visits.unique())


def _sound(
    studies: pd.DataFrame, exclusions: Exclusions, by: str, notes: list[str]
) -> pd.DataFrame:
    """The studies that are used. Each of the others is counted under its first cause."""
    excluded = [bool(exclusions.reason(*study)) for study in studies.index]
    causes = {
        "failed": studies["status"] != "ok",
        "excluded by a reviewer": pd.Series(excluded, studies.index),
        "with a serious finding": studies["level"] == "serious",
    }
    kept = pd.Series(True, studies.index)
    for cause, applies in causes.items():
        counts = (applies & kept).groupby(studies[by], sort=False).sum()
        each = ", ".join(f"{group}: {count}" for group, count in counts.items())
        notes.append(f"Left out, {cause}: {counts.sum()}" + f" ({each})" * bool(counts.sum()) + ".")
        kept &= ~applies
    sound = studies[kept]
    if sound.empty:
        raise VndmError(f"No study is left to compare. {' '.join(notes)} See index.html.")
    if marked := sum(len(exclusions.segments(*study)) for study in sound.index):
        notes.append(
            f"Excluded segments: {marked}. They are left out of the segments' rows and the "
            "bullseyes, but global and level values still include them."
        )
    if 0 < (one_view := sound["codes"].str.contains("one_view_only").sum()) < len(sound):
        notes.append(
            f"{one_view} of the studies have one view only, so their global values are means over "
            "fewer segments than the others'."
        )
    return sound


def _by_subject(
    values: pd.DataFrame, visits: list[str], group: str, notes: list[str]
) -> pd.DataFrame:
    """One row per subject, since a subject's visits are not independent."""
    subjects, own_visits = (values.index.get_level_values(at) for at in (0, 1))
    if visits:
        first, second = (values[own_visits == visit].droplevel(1) for visit in visits)
        both = first.index.intersection(second.index)
        if lone := subjects.nunique() - len(both):
            notes.append(f"Left out of '{group}', with one usable visit: {lone} subjects.")
        return second.loc[both] - first.loc[both]
    if subjects.has_duplicates:
        notes.append(
            f"In '{group}', {subjects[subjects.duplicated()].nunique()} subjects have several "
            "visits, and count once with their mean. To pick one, add --where visit=NAME."
        )
    return values.groupby(level=0, sort=False).mean()


def _contrast(
    first: str,
    second: str,
    sides: dict[str, pd.DataFrame],
    enrolled: dict[str, set[str]],
    notes: list[str],
) -> Contrast:
    """Paired if at least half of the smaller side also stands on the other."""
    a, b, shared = sides[first], sides[second], list(enrolled[first] & enrolled[second])
    pair = f"'{second}' minus '{first}'"
    if paired := 2 * len(shared) >= min(len(enrolled[first]), len(enrolled[second])):
        both = a.index.intersection(b.index)
        lone = len(a) + len(b) - 2 * len(both)
        notes.append(f"{pair}: paired t test of {len(both)} subjects; {lone} lack a usable pair.")
        return Contrast(first, second, a.loc[both], b.loc[both], paired)
    a, b = (side.drop(shared, errors="ignore") for side in (a, b))
    left = f"; {len(shared)} who stand on both sides are left out" * bool(shared)
    notes.append(f"{pair}: Welch's t test of {len(b)} and {len(a)} subjects{left}.")
    return Contrast(first, second, a, b, paired)
