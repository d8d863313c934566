"""Tag tables with one row per tag, and a column per frame and axis."""

import re

from vndm.core.errors import VndmError
from vndm.tags.tables import AXES, Table

_QUANTITY = "x|y|z|time(?:_ms)?|t"
_GAP, _WORD = r"[ _.\-(\[]*", "(?:frame|phase|fr|f|t)?"
_WHEN = r"(?P<when>\d{1,6}(?:\.\d+)?)(?P<unit>ms|s)?"
_FORMS = (
    re.compile(rf"(?P<what>{_QUANTITY}){_GAP}{_WORD}{_GAP}{_WHEN}[)\]]?"),  # x3, x_frame_3, x_40ms
    re.compile(rf"{_WORD}{_GAP}{_WHEN}{_GAP}(?P<what>{_QUANTITY})"),  # frame3_x
)


def _parse(heading: str) -> tuple[str, str, str] | None:
    """The quantity, the frame or time, and that time's unit."""
    match = _FORMS[0].fullmatch(heading) or _FORMS[1].fullmatch(heading)
    if not match:
        return None
    what = match["what"] if match["what"] in AXES else "time"
    return what, repr(float(match["when"])), match["unit"] or ""


def wide_columns(header: list[str]) -> tuple[str, ...]:
    """The columns of a wide table; none if this is not its header."""
    found = {name: parts[0] for name in header if (parts := _parse(name))}
    return tuple(found) if set(AXES) <= set(found.values()) else ()


def lengthen(wide: Table) -> Table:
    """The same table with one row per tag and frame."""
    moments: dict[tuple[str, str], dict[str, str]] = {}
    for name in wide.columns:
        if parts := _parse(name):
            twin = moments.setdefault(parts[1:], {}).setdefault(parts[0], name)
            if twin != name:
                raise VndmError(f"{wide.path}: '{twin}' and '{name}' mean the same. Remove one.")
    index_units = {unit for _, unit in moments}
    index = "frame" if index_units == {""} else "time"
    quantities = {what for names in moments.values() for what in names} - {index}
    columns = {name: wide.columns[name] * len(moments) for name in ("plane", "tag")}
    columns[index] = [when for when, _ in moments for _ in wide.lines]
    stated = {index: index_units}
    for what in sorted(quantities):
        if lacking := [names for names in moments.values() if what not in names]:
            raise VndmError(
                f"{wide.path}: column '{min(lacking[0].values())}' has no {what} beside it. Give "
                "every frame the same columns."
            )
        columns[what] = [cell for names in moments.values() for cell in wide.columns[names[what]]]
        stated[what] = {wide.units.get(names[what], "") for names in moments.values()}
    if mixed := [what for what, units in stated.items() if len(units) > 1]:
        raise VndmError(f"{wide.path}: the columns differ in their unit of {mixed[0]}. Use one.")
    units = {what: unit for what, (unit,) in stated.items() if unit}
    return Table(wide.path, wide.lines * len(moments), columns, units)
