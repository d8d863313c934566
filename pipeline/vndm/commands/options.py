"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Option

Params = Annotated[
    Path | None, Option(help="A YAML file whose preprocess.masks settle ambiguous masks.")
]
CineChoice = Annotated[
    str | None,
    Option(
        help="The cine's series to make the mask from (30-41), or to drop (-35). "
        "`none` finds the wall from the tags alone."
    ),
]
KeepWall = Annotated[
    bool,
    Option(
        "--keep-wall", help="Read strain on the mask's wall, not on the one that the images show."
    ),
]
SeriesChoice = Annotated[
    str | None,
    Option(
        help="A scan's series to use (8-19,21) or to drop (-12), or one of its visits (visit2), "
        "as `vndm check` lists them."
    ),
]
