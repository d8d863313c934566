"""A made-up study with known motion: its mask, its tag table and its DICOM scan."""

import tempfile
import typing
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from vndm.core.arrays import Points, Trajectory, Wall, transform
from vndm.core.files import write_text
from vndm.geometry.mesh import interpolate_layers
from vndm.geometry.planes import perpendiculars
from vndm.masks.anatomy.clouds import make_clouds
from vndm.masks.anatomy.heart_frame import find_anatomy
from vndm.masks.anatomy.ventricle import read_pair
from vndm.masks.cohorts.layouts import find_subjects
from vndm.masks.settings import PreprocessSettings
from vndm.scans.series import Pattern, Series
from vndm.simulation.artefacts import Artefacts
from vndm.simulation.clipping import Plane, imaging_planes
from vndm.simulation.dicom import write_series
from vndm.simulation.hard import Beat
from vndm.simulation.outline import draw_mask, misdrawn
from vndm.simulation.phantom import write_mask, write_phantom
from vndm.simulation.render import Acquisition, Body, render, uneven_field
from vndm.simulation.scanner import acquire
from vndm.simulation.settings import ClipSettings, SynthesizeSettings
from vndm.wall.refine import refine_wall
from vndm.wall.settings import FitSettings

BEAT_MS = 900.0
OBLIQUE_DEG = (55, 40)
FIELD_OF_VIEW_MM = 150.0


class StudyParams(typing.Protocol):
    """The sections of params.yaml that a made-up study reads."""

    @property
    def preprocess(self) -> PreprocessSettings: ...
    @property
    def fit(self) -> FitSettings: ...
    @property
    def synthesize(self) -> SynthesizeSettings: ...
    @property
    def clip(self) -> ClipSettings: ...


@dataclass(frozen=True)
class Protocol:
    """How a scan is taken. Shifts and rates are sds between breath-holds."""

    sax: int = 6
    lax: int = 3
    lines: bool = False
    sharp: bool = True
    tag_mm: float = 7.0
    pixel_mm: float = 1.4
    thickness_mm: float = 7.0
    frames: int = 20
    first_ms: float = 25.0
    last_ms: float = 800.0
    snr: float = 18.0
    shift_mm: float = 0.0
    rate: float = 0.0
    offset_mm: tuple[float, float, float] = (0, 0, 0)  # of all planes from the mask
    gated: bool = False  # retrospectively
    body: Body = Body()
    cspamm: bool = False  # as magnitude images, whose dark lines are `tag_mm` apart
    artefacts: Artefacts = Artefacts()
    arrhythmia: float = 0.0  # beats are up to this share stronger or weaker, and half that longer


def phantom_walls(params: StudyParams, seed: int) -> tuple[Wall, Wall]:
    """A made-up heart's two layers at ED and at ES."""
    masks = params.preprocess.masks
    with tempfile.TemporaryDirectory() as scratch:
        write_phantom(Path(scratch), seed, 0)
        phases = list(read_pair(find_subjects(Path(scratch), masks)[0], masks))
    clouds = make_clouds(phases, find_anatomy(phases, masks), params.preprocess.cloud)
    ed, es = (refine_wall(cloud.dense, params.fit.grid, params.fit.refinement) for cloud in clouds)
    return ed, es


class SimulatedStudy:
    """Walls are in the heart frame, and files in an oblique world."""

    def __init__(self, ed: Wall, es: Wall, params: StudyParams, seed: int) -> None:
        self.params, self.seed = params, seed
        self.beat = Beat(ed, es, params.synthesize, seed)
        self.ed = interpolate_layers(ed, 5)
        self.world_from_heart = np.eye(4)
        self.world_from_heart[:3, :3] = Rotation.from_euler("xy", OBLIQUE_DEG, True).as_matrix()

    def walls(self, times_ms: np.ndarray | None = None) -> Trajectory:
        """By default, at the table's frames."""
        frames = np.arange(self.beat.frames) / self.beat.frames
        return self.beat.walls(self.ed, frames if times_ms is None else times_ms / BEAT_MS)

    def write_mask(
        self,
        path: Path,
        slice_mm: float = 2.0,
        error_mm: float = 0.0,
        outward_mm: tuple[float, float] = (0, 0),
    ) -> None:
        rng = np.random.default_rng([self.seed, 1])
        labels, affine = draw_mask(misdrawn(self.ed, error_mm, rng, outward_mm), slice_mm, rng)
        write_mask(path, labels, self.world_from_heart @ affine)

    def write_table(self, path: Path, labels: dict[str, np.ndarray], points: np.ndarray) -> None:
        positions = dict(zip("xyz", transform(self.world_from_heart, points).T, strict=True))
        write_text(path, pd.DataFrame(labels | positions).to_csv(index=False, float_format="%.3f"))

    def write_tags(self, path: Path, **clip: float) -> None:
        """`clip` overrides keys of that section of the params."""
        settings = self.params.clip.model_copy(update={"tags": "grid", "noise_mm": 0.3} | clip)
        tags = acquire(self.walls(), settings, self.seed)[0]
        names = [f"{'sax' if sax else 'lax'}{n:02d}" for n, sax in enumerate(tags.plane_is_sax, 1)]
        frame, tag = np.nonzero(tags.valid)
        labels = {"plane": np.array(names)[tags.plane[tag]], "tag": tag, "frame": frame}
        self.write_table(path, labels, tags.points[frame, tag])

    @staticmethod
    def followed(walls: Trajectory) -> np.ndarray:
        """(frame, point, xyz) of the points whose true paths are written."""
        return walls[:, 1:-1, 10:-2:4, ::3].reshape(len(walls), -1, 3)

    def write_points(
        self,
        path: Path,
        truth: Path,
        times_ms: np.ndarray | None = None,
        offset_mm: tuple[float, float, float] = (0, 0, 0),
    ) -> None:
        walls = np.concatenate([self.ed[None], self.walls(times_ms)]) + offset_mm
        start, *later = self.followed(walls)
        frame, point = np.indices((len(later), len(start))).reshape(2, -1)
        self.write_table(path, {"point": np.arange(len(start))}, start)
        self.write_table(truth, {"point": point, "frame": frame}, np.concatenate(later))

    def scan(self, protocol: Protocol) -> list[tuple[Series, Acquisition]]:
        """The first series has the most images. The true beat is the mean of the series' beats."""
        rng = np.random.default_rng([self.seed, 2])
        phases = np.linspace(0, BEAT_MS, 41)
        wall_at = CubicSpline(phases, self.walls(phases))
        field = uneven_field(self.ed, np.random.default_rng([self.seed, 3]))
        scan: list[tuple[Series, Acquisition]] = []
        planes = imaging_planes(self.ed, protocol.sax, protocol.lax)
        angles = [[0.0], [np.pi / 2]] if protocol.lines else [[np.pi / 4, 3 * np.pi / 4]]
        beats = _beats(len(planes) * len(angles), protocol, np.random.default_rng([self.seed, 6]))
        for plane in planes:
            turn = rng.uniform(0, 2 * np.pi)
            for directions in angles:
                strength, pace = beats[len(scan)]
                dropped = int(rng.integers(1, 3)) if scan and protocol.rate else 0
                plan = _plan(plane, turn, np.array(directions), dropped, protocol, field, rng)
                pixels = render(self.ed, _own_beat(wall_at, strength, pace), plan, rng)
                world_from_pixel = self.world_from_heart @ plan.heart_from_pixel
                name, times, beat = f"series {len(scan) + 1}", plan.times_ms, BEAT_MS / pace
                series = Series(name, pixels, times, world_from_pixel, plan.thickness_mm, beat)
                scan.append((series, plan))
        return scan

    def write_scan(self, folder: Path, protocol: Protocol) -> np.ndarray:
        """Returns the times of the frames that `recover` will give."""
        scan = self.scan(protocol)
        for number, (series, _) in enumerate(scan, 1):
            write_series(series, folder, number)
        return scan[0][0].times_ms


def _beats(series: int, protocol: Protocol, rng: np.random.Generator) -> np.ndarray:
    """Each series' strength and pace, with means of 1."""
    changes = protocol.arrhythmia * rng.uniform(-1, 1, (series, 2)) * [1, 0.5]
    changes[:, 1] += protocol.rate * rng.normal(size=series)
    return 1 + changes - changes.mean(axis=0)


def _own_beat(wall_at: CubicSpline, strength: float, pace: float) -> CubicSpline:
    walls = wall_at(wall_at.x)
    return CubicSpline(wall_at.x / pace, walls[0] + strength * (walls - walls[0]))


def _plan(
    plane: Plane,
    turn: float,
    directions: np.ndarray,
    dropped_frames: int,
    protocol: Protocol,
    field: Callable[[Points], np.ndarray],
    rng: np.random.Generator,
) -> Acquisition:
    size = 4 * round(FIELD_OF_VIEW_MM / protocol.pixel_mm / 4)
    axes = Rotation.from_rotvec(turn * plane.normal).apply(perpendiculars(plane.normal))
    heart_from_pixel = np.eye(4)
    heart_from_pixel[:3, :3] = np.column_stack([*(protocol.pixel_mm * axes), plane.normal])
    corner = size / 2 + rng.uniform(-4, 4, 2)
    heart_from_pixel[:3, 3] = plane.origin - protocol.pixel_mm * corner @ axes
    per_pixel = 2 * np.pi * protocol.pixel_mm / protocol.tag_mm
    waves = per_pixel * np.stack([np.cos(directions), np.sin(directions)], axis=1)
    times = np.linspace(protocol.first_ms, protocol.last_ms, protocol.frames).round(1)
    return Acquisition(
        heart_from_pixel,
        (size, size),
        protocol.thickness_mm,
        times[: len(times) - dropped_frames],
        Pattern(waves, rng.uniform(-np.pi, np.pi, len(waves))),
        rng.normal(protocol.offset_mm, protocol.shift_mm),
        protocol.sharp,
        protocol.snr,
        protocol.body,
        field,
        BEAT_MS if protocol.gated else None,
        protocol.cspamm,
        protocol.artefacts,
    )
