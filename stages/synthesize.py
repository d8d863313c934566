"""Simulate each heart's cycle from its fitted ED and ES walls."""

import math
from pathlib import Path

from vndm.core import (
    Cohort,
    SubjectError,
    digest,
    folders,
    for_each_subject,
    plain_errors,
    read_record,
    stable_seed,
    write_record,
)
from vndm.paper import load_params
from vndm.simulation import (
    broken_rules,
    check_geometry,
    hard_cycle,
    measure_realism,
    paper_cycle,
    varied_cycle,
)

CYCLES = {"paper": paper_cycle, "varied": varied_cycle, "hard": hard_cycle}
SPARE_SHARE = 0.05  # a cycle is a large file, and `clip` seldom rejects one


def main() -> None:
    settings, cohort = load_params().synthesize, Cohort.read(folders.FIT)

    def work(name: str, file: Path) -> None:
        fit = read_record(cohort.file(name), "fit")
        seed = stable_seed("motion", settings.seed, name)
        walls = CYCLES[settings.motion](fit["ed"], fit["es"], settings, seed)
        check_geometry(walls)
        measured = measure_realism(walls)
        broken = broken_rules(measured, settings.quality)
        if excluding := [rule for rule in broken if rule in settings.exclude]:
            values = ", ".join(f"{key} {value:.2f}" for key, value in measured.items())
            raise SubjectError(f"breaks {', '.join(excluding)} of synthesize.exclude ({values})")
        write_record(file, "cycle", {"walls": walls, "broken_rules": " ".join(broken), **measured})

    def attempt(names: list[str]) -> dict[str, str]:
        keys = {name: digest(cohort.file(name), repr(settings)) for name in names}
        return for_each_subject("synthesize", keys, work, folders.SYNTHESIZE)

    spares = math.ceil(SPARE_SHARE * len(cohort.splits))
    cohort.after(attempt, folders.SYNTHESIZE, spares).write()


if __name__ == "__main__":
    with plain_errors():
        main()
