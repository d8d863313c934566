from collections import Counter
from pathlib import Path

from vndm.core.cohort import Cohort
from vndm.masks.cohorts.split import split_subjects

NAMES = [str(number) for number in range(700)]
PAPER = Cohort(Path(), split_subjects(NAMES[:500], (200, 100, 200), 500), {}, NAMES[500:])


def rejecting(every, tried):
    def attempt(names):
        tried.extend(names)
        return {name: "bad" for name in names if int(name) % every == 0}

    return attempt


def test_spares_fill_the_gaps_of_every_stage_and_nobody_moves(tmp_path):
    PAPER.after(rejecting(11, fitted := []), tmp_path, spares=200).write()
    after = Cohort.read(tmp_path).after(rejecting(7, simulated := []), Path(), spares=3)
    assert Counter(after.splits.values()) == {"train": 200, "validation": 100, "test": 200}
    assert all(int(name) % 7 and int(name) % 11 for name in [*after.splits, *after.spares])
    stayed = {name: split for name, split in PAPER.splits.items() if name not in after.rejected}
    assert stayed.items() <= after.splits.items() and len(stayed) == 389
    assert fitted == NAMES and len(after.spares) == 3
    # No subject is worked on twice, or for nothing.
    assert len(simulated) == 503 + sum(int(name) % 7 == 0 for name in simulated)


def test_too_few_spares_are_reported(capsys):
    after = PAPER.after(rejecting(2, []), Path("fit"), spares=0)
    assert len(after.splits) == 350 and not after.spares
    assert "the split is 200 / 50 / 100, not 200 / 100 / 200" in capsys.readouterr().out
