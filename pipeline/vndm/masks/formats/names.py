"""What the name of a file or a segment says of its phase and its structure."""

import re
from pathlib import PurePosixPath

from vndm.masks.formats.sources import SUFFIX

PHASE = re.compile(r"(?<![A-Za-z])(?i:e[ds])(?![A-Za-z])|(?<=[a-z])E[DS](?![A-Z])")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_VENTRICLES = re.compile(
    r"[lr]v(m|c|bp|myo|wall|endo|epi|cav)?|myo(card\w*)?|(endo|epi)(card\w*)?|ventric\w+|wall|"
    r"cav(ity)?|blood(pool)?"
)
_OTHER_WORDS = re.compile(r"heart|left|right|pool|atri(um|al)|[lr]a|aorta|pulmonary|artery|scar")
_WALL = re.compile(r"lv(m|myo|wall)|myo(card\w*)?|wall")
_SCAR = re.compile(r"scar|infarct\w*|fibrosis|lge|mvo|o?edema", re.IGNORECASE)
_NUMBERED = re.compile(r"(segment|label|class|structure)[-_ ]?\d+", re.IGNORECASE)


def named_phase(name: str) -> str | None:
    found = PHASE.findall(SUFFIX.sub("", name))
    return found[-1].upper() if found else None


def is_of_es(name: str) -> bool:
    return {phase.upper() for phase in PHASE.findall(SUFFIX.sub("", name))} == {"ES"}


def mask_name(name: str) -> str:
    """The path without its suffix, and without the words that name a structure."""
    path = PurePosixPath(SUFFIX.sub("", name))
    rest = _WORD.sub(lambda word: "" if _names_structure(word[0]) else word[0], path.name)
    rest = re.sub(r"[_\-. ]+", "_", _NUMBERED.sub("", rest)).strip("_")
    return (path.parent / rest).as_posix()


def structure_words(name: str) -> tuple[str, ...]:
    words = _WORD.findall(SUFFIX.sub("", PurePosixPath(name).name))
    return tuple(word.lower() for word in words if _names_structure(word))


def names_ventricle(name: str) -> bool:
    return any(map(_VENTRICLES.fullmatch, structure_words(name)))


def names_wall(name: str) -> bool:
    return any(map(_WALL.fullmatch, structure_words(name))) and not {"rv", "right"} & set(
        structure_words(name)
    )


def names_scar(name: str) -> bool:
    return any(map(_SCAR.fullmatch, _WORD.findall(name)))


def _names_structure(word: str) -> bool:
    return bool(_VENTRICLES.fullmatch(word.lower()) or _OTHER_WORDS.fullmatch(word.lower()))
