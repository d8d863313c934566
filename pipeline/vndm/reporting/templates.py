"""The templates of every page. Whatever is put into one stays text."""

import math
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from vndm.reporting import charts

PAGES = Path(__file__).with_name("page")
UNKNOWN = "–"


def is_known(value: Any) -> bool:
    return value is not None and math.isfinite(value)


def fixed(value: float | None, decimals: int) -> str:
    return f"{value:z.{decimals}f}".replace("-", "−") if is_known(value) else UNKNOWN


@cache
def page_template(file: Path) -> jinja2.Template:
    """It may include the files beside it, and those of the report."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([file.parent, PAGES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["fixed"] = fixed
    environment.tests["known"] = is_known
    environment.globals["charts"] = charts
    return environment.get_template(file.name)
