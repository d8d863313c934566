"""What sets a patient's scan apart from a volunteer's, drawn at random for `benchmarks.stress`."""

from dataclasses import replace

import numpy as np

from vndm.core.arrays import Vector, Wall, unit
from vndm.geometry.mesh import join_apex
from vndm.simulation.artefacts import Artefacts, Coil, Void, Wrap
from vndm.simulation.hard import Beat, Lesion
from vndm.simulation.study import Protocol, SimulatedStudy

KINDS = ("void", "wrap", "breathing", "arrhythmia", "shading", "aneurysm", "scar", "cspamm")
THINNEST_MM = (3.0, 4.5)


def _site(ed: Wall, rng: np.random.Generator) -> Vector:
    """A point of the epicardium, between the apical and the basal level."""
    return ed[-1, int(rng.uniform(0.45, 0.8) * ed.shape[1]), rng.integers(ed.shape[2])]


def _scarred(beat: Beat, site: Vector, radius_mm: float, weakness: float) -> None:
    _, mu, theta = beat.frame.coordinates(site)
    beat.lesion = Lesion(float(mu), float(theta), radius_mm, weakness, outer_sparing=0.0)


def thinned(ed: Wall, kind: str, seed: int) -> Wall:
    """The wall, which is thin around the site of an aneurysm."""
    if kind != "aneurysm":
        return ed
    rng = np.random.default_rng([seed, 7])
    near = np.exp(-((np.linalg.norm(ed[-1] - _site(ed, rng), axis=-1, keepdims=True) / 28) ** 4))
    across = ed[-1] - ed[0]
    left = np.minimum(rng.uniform(*THINNEST_MM) / np.linalg.norm(across, axis=-1, keepdims=True), 1)
    return join_apex(np.stack([ed[0], ed[0] + across * (1 + near * (left - 1))]))


def as_patient(study: SimulatedStudy, protocol: Protocol, kind: str) -> Protocol:
    """The protocol with this kind of fault. A scar is given to the study's beat."""
    rng = np.random.default_rng([study.seed, 7])
    site = _site(study.ed, rng)
    outward = unit(site * [1, 1, 0])
    if kind == "aneurysm":
        _scarred(study.beat, site, rng.uniform(18, 28), rng.uniform(1.4, 2.6))
    elif kind == "scar" or (kind == "void" and rng.random() < 0.6):
        _scarred(study.beat, site, rng.uniform(12, 22), rng.uniform(1.0, 1.3))
    tilted = unit(outward + rng.normal(0, 0.3, 3))
    artefacts = {
        "void": Artefacts(void=Void(site + rng.uniform(0, 8) * outward, rng.uniform(20, 34))),
        "wrap": Artefacts(
            wrap=Wrap(tilted, site @ tilted - rng.uniform(12, 28), rng.uniform(0.4, 1))
        ),
        "breathing": Artefacts(breathing_mm=rng.uniform(3, 12)),
        "shading": Artefacts(coil=Coil(tilted, rng.uniform(2.5, 7))),
    }
    return replace(
        protocol,
        artefacts=artefacts.get(kind, Artefacts()),
        arrhythmia=rng.uniform(0.12, 0.3) * (kind == "arrhythmia"),
        cspamm=kind == "cspamm",
        gated=protocol.gated and kind not in ("arrhythmia", "cspamm"),
    )
