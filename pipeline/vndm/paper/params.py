"""Reading and checking the whole of params.yaml."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from vndm.core import folders
from vndm.core.settings import (
    S,
    SearchSpace,
    Section,
    Settings,
    bad_key,
    parse_sections,
    read_yaml,
)
from vndm.masks.settings import DataSettings, PreprocessSettings
from vndm.paper.baselines.settings import BASELINE_SETTINGS, RefinedSettings
from vndm.paper.settings import EvaluateSettings, TuningSettings
from vndm.paper.study_files import StudyFiles
from vndm.paper.training.settings import TrainSettings
from vndm.simulation.settings import ClipSettings, PhantomSettings, SynthesizeSettings
from vndm.wall.settings import FitSettings

PHANTOM_WARNING = (
    "Warning: scale is paper, but data.dir is still the made-up phantoms. Training may take days, "
    "and its results will say nothing about real hearts. See docs/reproducing.md."
)
NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")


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
    baseline: dict[str, SearchSpace]
    refine: SearchSpace[RefinedSettings]
    tuning_subjects: int
    evaluate: EvaluateSettings
    studies: dict[str, StudyFiles]

    def warn_of_phantoms(self) -> None:
        if self.scale == "paper" and self.data_dir == folders.PHANTOM:
            print(PHANTOM_WARNING, file=sys.stderr)

    def trained_as(self, variant: str) -> str:
        """`vndm` for a variant that changes only the inference, and so needs no training."""
        own, reference = self.variants[variant], self.variants.get("vndm")
        inference = {"passes", "smooth_steps"}
        same = reference and own.model_dump(exclude=inference) == reference.model_dump(
            exclude=inference
        )
        return "vndm" if same else variant

    def method_folders(self) -> dict[str, Path]:
        """From params and not from the disk, where removed variants leave their outputs."""
        return (
            {name: folders.BASELINE / name for name in self.baselines}
            | {name: folders.ROLLOUT / name for name in self.run}
            | {f"{name}_refined": folders.REFINE / name for name in self.refined}
        )


def load_params(path: Path = Path("params.yaml")) -> Params:
    return parse_params(read_yaml(path))


def parse_params(raw: Any) -> Params:
    layout = parse_sections(_Layout, {"": raw if isinstance(raw, dict) else {}})
    _check_names(layout)
    scaled = layout.scales[layout.scale]

    def sections(stage: str) -> dict[str, Section]:
        own, by_scale = getattr(layout, stage), scaled.get(stage, {})
        for key in own.keys() & by_scale.keys():
            raise bad_key(f"{stage}.{key}", f"is also under scales.{layout.scale}; keep only one")
        return {stage: own, f"scales.{layout.scale}.{stage}": by_scale}

    parse_sections(TrainSettings, sections("train"))
    refine = dict(layout.refine)
    refined = refine.pop("variants", [])
    _check_choice(
        "refine.variants", refined if isinstance(refined, list) else [refined], layout.variants
    )
    tuning = parse_sections(
        TuningSettings, {f"scales.{layout.scale}.baseline": scaled.get("baseline", {})}
    )
    params = Params(
        scale=layout.scale,
        data_dir=Path(layout.data.dir),
        run=layout.run,
        refined=[name for name in layout.run if name in refined],
        baselines=layout.baselines,
        phantom=parse_sections(PhantomSettings, sections("phantom")),
        preprocess=parse_sections(PreprocessSettings, sections("preprocess")),
        fit=parse_sections(FitSettings, sections("fit")),
        synthesize=parse_sections(SynthesizeSettings, sections("synthesize")),
        clip=parse_sections(ClipSettings, sections("clip")),
        variants={
            name: parse_sections(
                TrainSettings, sections("train") | {f"variants.{name}": overrides or {}}
            )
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
    if reference := params.evaluate.reference:
        _check_choice("evaluate.reference", [reference], params.method_folders())
    return params


def _check_choice(key: str, names: Any, known: Any) -> None:
    for name in names:
        if name not in known:
            raise bad_key(key, f"expected one of {', '.join(known)}, found '{name}'")


def _check_names(layout: _Layout) -> None:
    _check_choice("scale", [layout.scale], layout.scales)
    _check_choice("run", layout.run, layout.variants)
    _check_choice("baselines", layout.baselines, BASELINE_SETTINGS)
    _check_choice("baseline", layout.baseline, BASELINE_SETTINGS)
    stages = ("phantom", "preprocess", "fit", "synthesize", "clip", "train", "baseline")
    _check_choice(f"scales.{layout.scale}", layout.scales[layout.scale], stages)
    for key, names in (("run", layout.run), ("baselines", layout.baselines)):
        if not names or len(set(names)) < len(names):
            raise bad_key(key, "expected at least one name, and each only once")
    for section in ("variants", "studies"):
        for name in getattr(layout, section):
            if not NAME.fullmatch(name):
                raise bad_key(
                    f"{section}.{name}", "start with a letter; use letters, digits, _ and -"
                )
    for name in layout.variants:
        if name in BASELINE_SETTINGS or name.endswith("_refined"):
            raise bad_key(f"variants.{name}", "this is the name of another method; rename it")
    if layout.data.dir.startswith("~"):
        raise bad_key("data.dir", "DVC does not expand ~; write the full path")


def _search(model: type[S], sections: dict[str, Section]) -> SearchSpace[S]:
    def first(value: Any) -> Any:
        return value[0] if isinstance(value, list) and value else value

    starts = {name: {k: first(v) for k, v in section.items()} for name, section in sections.items()}
    start, candidates = parse_sections(model, starts), {}
    for name, section in sections.items():
        for key, values in section.items():
            others = values[1:] if isinstance(values, list) else []
            parsed = [
                parse_sections(model, starts | {name: starts[name] | {key: v}}) for v in others
            ]
            candidates[key] = [getattr(settings, key) for settings in parsed]
    return SearchSpace(start, candidates)
