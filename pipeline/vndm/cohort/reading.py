"""Reading a cohort's tables again."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from vndm.cohort.subjects import VISIT
from vndm.core.errors import VndmError
from vndm.tags.tables import from_text


def read_table(
    path: Path, texts: Collection[str] = (), only: Collection[str] | None = None
) -> pd.DataFrame:
    """`subject`, the visit and the columns in `texts` stay text, so that 007 keeps its zeros."""
    try:
        header = list(pd.read_csv(path, nrows=0))
        if "subject" not in header:
            raise ValueError("no column `subject`")
        named = [n for n in header if from_text(n) in ("subject", *texts) or n.lower() == VISIT]
        table = pd.read_csv(
            path,
            usecols=[n for n in header if only is None or n in named or n in only],
            dtype=dict.fromkeys(named, str),
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
        )
    except (OSError, ValueError) as error:
        raise VndmError(
            f"{path} is missing, or is not as `vndm cohort` wrote it. Run that command again."
        ) from error
    for name in named:
        names = table[name].fillna("")
        table[name] = names.map({text: from_text(text) for text in names.unique()})
    return table.rename(columns=from_text)
