"""Cut each simulated cycle with fixed imaging planes, to get its tag tracks."""

from pathlib import Path

from vndm.core import (
    Cohort,
    digest,
    folders,
    for_each_subject,
    plain_errors,
    read_record,
    stable_seed,
    write_record,
)
from vndm.paper import load_params
from vndm.simulation import acquire
from vndm.tags import observation_record


def main() -> None:
    settings, cohort = load_params().clip, Cohort.read(folders.SYNTHESIZE)

    def work(name: str, file: Path) -> None:
        walls = read_record(cohort.file(name), "cycle")["walls"]
        acquired = acquire(walls, settings, stable_seed("tags", settings.seed, name))
        write_record(file, "tags", observation_record(*acquired))

    def attempt(names: list[str]) -> dict[str, str]:
        keys = {name: digest(cohort.file(name), repr(settings)) for name in names}
        return for_each_subject("clip", keys, work, folders.CLIP)

    cohort.after(attempt, folders.CLIP, spares=0).write()


if __name__ == "__main__":
    with plain_errors():
        main()
