"""Turn masks into aligned point clouds, then select and split the subjects."""

from pathlib import Path

from vndm.core import Cohort, digest, first_usable, folders, for_each_subject, plain_errors
from vndm.masks import find_subjects, prepare_subject, shuffled, split_subjects, stored_files
from vndm.paper import load_params


def main() -> None:
    params = load_params()
    settings = params.preprocess
    subjects = {one.name: one for one in find_subjects(params.data_dir, settings.masks)}

    def work(name: str, file: Path) -> None:
        prepare_subject(subjects[name], settings, file)

    def key(name: str) -> str:
        stored = [file for source in subjects[name].sources for file in stored_files(source)]
        files = (part for file in stored for part in (file.name, file.content()))
        return digest(repr((subjects[name].problem, settings.masks, settings.cloud)), *files)

    def attempt(names: list[str]) -> dict[str, str]:
        return for_each_subject("preprocess", {n: key(n) for n in names}, work, folders.PREPROCESS)

    waiting = shuffled(list(subjects), settings.seed)
    wanted = settings.subjects or len(waiting)
    spares = wanted if settings.spares is None else settings.spares
    split_subjects(waiting[:wanted], settings.split, settings.subjects)  # fails before any work
    usable, rejected = first_usable(waiting, wanted + spares, attempt)
    splits = split_subjects(usable[:wanted], settings.split, settings.subjects)
    Cohort(folders.PREPROCESS, splits, rejected, usable[wanted:]).write()


if __name__ == "__main__":
    with plain_errors():
        main()
