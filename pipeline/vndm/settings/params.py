"""Reading and checking the whole of params.yaml."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Generic, Self, TypeVar

from pydantic import Field, ValidationError, model_validator
from ruamel.yaml import YAML, YAMLError

from vndm.core import folders
from vndm.core.errors import VndmError
from vndm.settings.base import Count, Settings, require
from vndm.settings.hearts import (
    DataSettings,
    FitSettings,
    MaskSettings,
    PhantomSettings,
    PreprocessSettings,
)
from vndm.settings.recovery import BASELINE_SETTINGS, RefinedSettings
from vndm.settings.simulation import ClipSettings, SynthesizeSettings
from vndm.settings.training import TrainSettings

S = TypeVar("S", bound=Settings)
Section = dict[str, Any]
NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")


class EvaluateSettings(Settings):
    confidence: Annotated[float, Field(gt=0, lt=1)]


class TuningSettings(Settings):
    tuning_subjects: Count


class StudyFiles(Settings):
    dir: str
    mask: str = "ed_mask.nii.gz"
    tags: str = "tags.csv"
    points: str | None = None
    model: str | None = None
    lps: bool = False

    @model_validator(mode="after")
    def _within_dir(self) -> Self:
        files = [Path(name) for name in (self.mask, self.tags, self.points, self.model) if name]
        outside = any(file.is_absolute() or ".." in file.parts for file in files)
        require(not outside, "the files must lie within dir, which is what DVC watches")
        return self


class _Layout(Settings):
    scale: str
    data: DataSettings
    run: list[str]
    baselines: list[str]
    variants: dict[str, Section | None]
    phantom: Section
    preprocess: Section
    fit: Section
    synthesize: Section
    clip: Section
    train: Section
    baseline: dict[str, Section]
    refine: Section
    evaluate: EvaluateSettings
    studies: dict[str, StudyFiles] = Field(default_factory=dict)
    scales: dict[str, dict[str, Section]]


@dataclass(frozen=True)
class Search(Generic[S]):
    """A method's settings, and the other candidates for some of its keys."""

    start: S
    candidates: dict[str, list[Any]]


@dataclass(frozen=True)
class Params:
    scale: str
    data_dir: Path
    run: list[str]
    refined: list[str]
    baselines: list[str]
    phantom: PhantomSettings
    preprocess: PreprocessSettings
    fit: FitSettings
    synthesize: SynthesizeSettings
    clip: ClipSettings
    variants: dict[str, TrainSettings]
    baseline: dict[str, Search]
    refine: Search[RefinedSettings]
    tuning_subjects: int
    evaluate: EvaluateSettings
    studies: dict[str, StudyFiles]

    def method_folders(self) -> dict[str, Path]:
        """From params and not from the disk, where removed variants leave their outputs."""
        return (
            {name: folders.BASELINE / name for name in self.baselines}
            | {name: folders.ROLLOUT / name for name in self.run}
            | {f"{name}_refined": folders.REFINE / name for name in self.refined}
        )


def read_yaml(path: Path) -> Any:
    try:
        return YAML(typ="safe").load(path)
    except (OSError, YAMLError) as error:
        raise VndmError(f"Cannot read {path}; run from the workspace's folder. {error}") from error


def load_params(path: Path = Path("params.yaml")) -> Params:
    return parse_params(read_yaml(path))


def load_mask_settings(path: Path | None) -> MaskSettings:
    """`preprocess.masks` of a file that may hold nothing else."""
    if path is None:
        return MaskSettings()
    section = read_yaml(path)
    for key in ("preprocess", "masks"):
        section = section.get(key) if isinstance(section, dict) else None
    if not isinstance(section, dict):
        raise VndmError(
            f"{path} has no preprocess.masks section. Add one, or give another --params."
        )
    return _parse(MaskSettings, {"preprocess.masks": section})


def parse_params(raw: Any) -> Params:
    layout = _parse(_Layout, {"": raw if isinstance(raw, dict) else {}})
    _check_names(layout)
    scaled = layout.scales[layout.scale]

    def sections(stage: str) -> dict[str, Section]:
        own, by_scale = getattr(layout, stage), scaled.get(stage, {})
        for key in own.keys() & by_scale.keys():
            raise _bad(f"{stage}.{key}", f"is also under scales.{layout.scale}; keep only one")
        return {stage: own, f"scales.{layout.scale}.{stage}": by_scale}

    _parse(TrainSettings, sections("train"))
    refine = dict(layout.refine)
    refined = refine.pop("variants", [])
    _check_choice(
        "refine.variants", refined if isinstance(refined, list) else [refined], layout.variants
    )
    tuning = _parse(TuningSettings, {f"scales.{layout.scale}.baseline": scaled.get("baseline", {})})
    return Params(
        scale=layout.scale,
        data_dir=Path(layout.data.dir),
        run=layout.run,
        refined=[name for name in layout.run if name in refined],
        baselines=layout.baselines,
        phantom=_parse(PhantomSettings, sections("phantom")),
        preprocess=_parse(PreprocessSettings, sections("preprocess")),
        fit=_parse(FitSettings, sections("fit")),
        synthesize=_parse(SynthesizeSettings, sections("synthesize")),
        clip=_parse(ClipSettings, sections("clip")),
        variants={
            name: _parse(TrainSettings, sections("train") | {f"variants.{name}": overrides or {}})
            for name, overrides in layout.variants.items()
        },
        baseline={
            name: _search(model, {f"baseline.{name}": layout.baseline.get(name, {})})
            for name, model in BASELINE_SETTINGS.items()
        },
        refine=_search(
            RefinedSettings,
            {"baseline.tag_fit": layout.baseline.get("tag_fit", {}), "refine": refine},
        ),
        tuning_subjects=tuning.tuning_subjects,
        evaluate=layout.evaluate,
        studies=layout.studies,
    )


def _bad(key: str, problem: str) -> VndmError:
    return VndmError(f"params.yaml: {key}: {problem}")


def _check_choice(key: str, names: Any, known: Any) -> None:
    for name in names:
        if name not in known:
            raise _bad(key, f"expected one of {', '.join(known)}, found '{name}'")


def _check_names(layout: _Layout) -> None:
    _check_choice("scale", [layout.scale], layout.scales)
    _check_choice("run", layout.run, layout.variants)
    _check_choice("baselines", layout.baselines, BASELINE_SETTINGS)
    _check_choice("baseline", layout.baseline, BASELINE_SETTINGS)
    stages = ("phantom", "preprocess", "fit", "synthesize", "clip", "train", "baseline")
    _check_choice(f"scales.{layout.scale}", layout.scales[layout.scale], stages)
    for key, names in (("run", layout.run), ("baselines", layout.baselines)):
        if not names or len(set(names)) < len(names):
            raise _bad(key, "expected at least one name, and each only once")
    for section in ("variants", "studies"):
        for name in getattr(layout, section):
            if not NAME.fullmatch(name):
                raise _bad(f"{section}.{name}", "start with a letter; use letters, digits, _ and -")
    for name in layout.variants:
        if name in BASELINE_SETTINGS or name.endswith("_refined"):
            raise _bad(f"variants.{name}", "this is the name of another method; rename it")
    if layout.data.dir.startswith("~"):
        raise _bad("data.dir", "DVC does not expand ~; write the full path")


def _parse(model: type[S], sections: dict[str, Section]) -> S:
    """Validate merged sections, later ones winning; errors name the section that holds the key."""
    merged = {key: value for section in sections.values() for key, value in section.items()}
    try:
        return model.model_validate(merged)
    except ValidationError as error:
        lines = [_explain(dict(problem), model, sections) for problem in error.errors()]
        raise VndmError("\n".join(dict.fromkeys(lines))) from error


def _explain(problem: dict[str, Any], model: type[Settings], sections: dict[str, Section]) -> str:
    path = [str(part) for part in problem["loc"] if re.fullmatch(r"\w+", str(part))]
    holders = [name for name, section in sections.items() if path and path[0] in section]
    variant = [name for name in sections if name.startswith("variants.")]
    section = (holders or variant or list(sections)[:1])[-1]
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(path[-1], model.model_fields, 1)
        message = "unknown key" + (f"; did you mean {close[0]}?" if close else "")
    elif not isinstance(problem["input"], dict):
        message += f", found {problem['input']!r}"
    return str(_bad(".".join(filter(None, [section, *path])), message))


def _search(model: type[S], sections: dict[str, Section]) -> Search[S]:
    def first(value: Any) -> Any:
        return value[0] if isinstance(value, list) and value else value

    starts = {name: {k: first(v) for k, v in section.items()} for name, section in sections.items()}
    start, candidates = _parse(model, starts), {}
    for name, section in sections.items():
        for key, values in section.items():
            others = values[1:] if isinstance(values, list) else []
            parsed = [_parse(model, starts | {name: starts[name] | {key: v}}) for v in others]
            candidates[key] = [getattr(settings, key) for settings in parsed]
    return Search(start, candidates)
