"""Settings of tuning and scoring the methods."""

from typing import Annotated

from pydantic import Field

from vndm.core.settings import Count, Settings


class EvaluateSettings(Settings):
    confidence: Annotated[float, Field(gt=0, lt=1)]
    reference: str | None = None


class TuningSettings(Settings):
    tuning_subjects: Count
