"""What all settings share."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(gt=0, strict=True)]
Natural = Annotated[int, Field(ge=0, strict=True)]
Grid = tuple[Annotated[int, Field(ge=6)], Annotated[int, Field(ge=8)]]
Widths = Annotated[tuple[Annotated[int, Field(gt=0, multiple_of=8)], ...], Field(min_length=1)]


class Settings(BaseModel):
    """Frozen, and an unknown key is an error. params.yaml explains each key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)
