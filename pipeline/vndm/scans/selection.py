"""The series that `--series` picks or drops."""

import re
from collections.abc import Iterable

from vndm.core.errors import VndmError

Choice = str | int | Iterable[int | str] | None

_VISIT = re.compile(r"\s*visit\s*(\d{1,6})\s*", re.IGNORECASE)


def as_terms(choice: Choice, keyword: str) -> str | None:
    """A number or a list of series, as the command line takes them."""
    if choice is None or isinstance(choice, str):
        return choice
    terms = list(choice) if isinstance(choice, Iterable) else [choice]
    if not terms:
        raise VndmError(f"`{keyword}` is an empty list. Name a series, or give None for all.")
    return ",".join(map(str, terms))


def picked_visit(choice: str | None) -> int | None:
    found = filter(None, map(_VISIT.fullmatch, (choice or "").split(",")))
    return next((int(term[1]) for term in found), None)


def select(names: list[str], choice: str | None, flag: str = "--series") -> set[str]:
    """`8-19,-12,-21.2` picks series 8 to 19, and drops series 12 and slice 2 of series 21."""
    picked: set[str] = set()
    dropped: set[str] = set()
    for term in filter(None, map(str.strip, (choice or "").split(","))):
        if _VISIT.fullmatch(term):
            continue
        found = _matching(names, term.lstrip("-!"))
        if not found:
            raise VndmError(
                f"{flag}: the scan has no series '{term.lstrip('-!')}'. It has "
                f"{', '.join(names)}. Write, for example, 8-19,21 to pick, or -12 to drop."
            )
        (dropped if term[0] in "-!" else picked).update(found)
    return (picked or set(names)) - dropped


def _matching(names: list[str], term: str) -> list[str]:
    term = " ".join(term.lower().replace("series", " ").split())
    if span := re.fullmatch(r"(\d{1,12}) ?- ?(\d{1,12})", term):
        return [name for name in names if int(span[1]) <= int(name.split()[1]) <= int(span[2])]
    whole = f"series {term.replace('.', ' slice ')} "
    return [name for name in names if f"{name} ".startswith(whole)]
