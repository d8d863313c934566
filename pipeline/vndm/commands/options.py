"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Option

Params = Annotated[
    Path | None, Option(help="A YAML file whose preprocess.masks settle ambiguous masks.")
]
