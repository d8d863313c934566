"""Motions of the whole wall that the prior barely penalises, each scaled to its prior sd."""

import numpy as np
from jaxtyping import Float

from vndm.core.arrays import dot, unit
from vndm.fit.model.reference import Reference
from vndm.geometry.mesh import join_apex, material_grid, normals, tangents

SHIFT_MM, STRAIN = 10.0, 0.2
SHRINKAGE, SHORTENING, THICKENING = 0.3, 0.15, 0.5  # of a typical beat
ROCKING = 0.04  # how much further one side descends than the other, per mm between them
TWIST_RADIANS, SHEAR = 0.3, 0.5
TIED_SLIDING, LONG_SHEAR = 1.0, 0.3
OWN_DESCENT = 0.07  # the share of its prior sd that a ring's descent keeps where it is assumed
STRETCH_LIMITS = (0.35, 1.5)  # of the mid-wall's area


def affine_motions(reference: Reference, has_long_axis: bool) -> Float[np.ndarray, "dof motion"]:
    """The controls of the affine motions; without long-axis planes, only the in-plane ones."""
    controls = reference.controls.reshape(-1, reference.basis.depth_terms, 3).copy()
    controls[:, 0] -= controls[:, 0].mean(axis=0)
    constant = np.zeros((*controls.shape[:2], 1))
    constant[:, 0] = SHIFT_MM
    fields = np.concatenate([STRAIN * controls, constant], axis=-1).reshape(-1, 4)
    if not has_long_axis:
        return np.kron(fields, 0.2 * np.eye(3)[:, :2])
    sds = np.ones((4, 3))
    sds[:2, 2] = ROCKING / STRAIN  # one long-axis plane does not constrain it
    return np.kron(fields, np.eye(3)) * sds.ravel()


def typical_beat(reference: Reference) -> Float[np.ndarray, " dof"]:
    """The controls of a typical contraction, with shortening and wall thickening."""
    ed = reference.ed
    inner = -SHRINKAGE * (ed[0] - ed[0].mean(axis=1, keepdims=True))
    inner[..., 2] = -SHORTENING * (ed[0, ..., 2] - ed[0, 0, 0, 2])
    outer = inner + THICKENING * (ed[-1] - ed[0]) * [1, 1, 0]
    return reference.controls_of(np.stack([inner, outer])).ravel()


def gross_motions(reference: Reference) -> Float[np.ndarray, "dof motion"]:
    """The controls of a volume-preserving beat, of its three parts, and of rigid motions."""
    ed, up = reference.ed, np.array([0.0, 0.0, 1.0])
    radial = (ed - ed[0].mean(axis=1, keepdims=True)) * [1, 1, 0]
    within = (dot(radial[0], radial[0]) / (dot(radial, radial) + 1e-6))[..., None].clip(max=1)
    height = ed[..., 2:] - ed[0, 0, 0, 2]
    narrowing = -SHRINKAGE * within * radial
    shortening = SHORTENING * ((1 - within) * radial / 2 - height * up)
    turning = TWIST_RADIANS * np.cross(up, radial)
    twisting = turning * (height / height.max() - 0.7)
    parts = [narrowing / 2, shortening / 2, twisting / 2, turning / 4]
    parts += [np.broadcast_to(SHIFT_MM / 4 * axis, ed.shape) for axis in np.eye(3)]
    fields = [narrowing + shortening + twisting, *parts]
    return np.column_stack([reference.controls_of(join_apex(field)).ravel() for field in fields])


def with_assumed_shortening(
    reference: Reference, motions: Float[np.ndarray, "dof motion"]
) -> Float[np.ndarray, "dof motion"]:
    """The motions, with each ring descending as in a typical beat that narrows the wall as much.

    Short axes do not show that descent. Left free, it takes up whatever else the model gets wrong.
    """
    basis = reference.basis
    shape = basis.rings, basis.around, basis.depth_terms, 3, -1
    tied = motions.reshape(shape).copy()
    beat = typical_beat(reference).reshape(shape)[:, :, 0]
    narrowing = np.tensordot(beat[:, :, :2, 0], tied[:, :, 0, :2], 3) / (beat[:, :, :2] ** 2).sum()
    rises = tied[:, :, 0, 2]
    rises += (1 - OWN_DESCENT) * (beat[:, :, 2] * narrowing - rises).mean(axis=1, keepdims=True)
    return tied.reshape(motions.shape)


def twist_and_shear(reference: Reference) -> list[Float[np.ndarray, " dof"]]:
    """The controls of a twist that is linear along the axis, and of a transmural shear."""
    ed = reference.ed[[0, -1]]
    sideways = np.cross([0.0, 0.0, 1.0], ed - ed.mean(axis=2, keepdims=True))
    twist = TWIST_RADIANS * sideways * ed[..., 2:] / np.ptp(ed[..., 2])
    thickness = np.linalg.norm(ed[1] - ed[0], axis=-1, keepdims=True)
    radius = np.linalg.norm(sideways[1], axis=-1, keepdims=True)
    slide = SHEAR * thickness * sideways[1] / (radius + thickness)
    return [reference.controls_of(twist).ravel(), _through_wall(reference, slide)]


def thickenings(
    reference: Reference, controls: Float[np.ndarray, "control 3"]
) -> list[Float[np.ndarray, " dof"]]:
    """The controls of three modes of wall thickening, given the mid-wall motion in `controls`.

    They are the thickness at rest, that of an incompressible shell, and the quadratic term by which
    such a shell thickens most on its inside.
    """
    ed, grid = reference.ed, material_grid((1, *reference.ed.shape[1:]))

    def layer(depth: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The normals at rest and deformed, and the area ratio, of the layer at this depth."""
        weights = reference.basis.at(grid + [0, 0, depth]).matrix()
        rest, moved = (
            (weights @ one).reshape(ed.shape[1:])
            for one in (reference.controls, reference.controls + controls)
        )
        before, after = (np.linalg.norm(np.cross(*tangents(one)), axis=-1) for one in (rest, moved))
        stretch = (after / (before + 1e-9)).clip(*STRETCH_LIMITS)
        stretch[0] = stretch[1].mean()
        return normals(rest), normals(moved), stretch[..., None]

    (*_, inner), (at_rest, moved, middle), (*_, outer) = map(layer, (0.25, 0.5, 0.75))
    thickness = dot(ed[-1] - ed[0], at_rest)[..., None]
    bow = thickness * (1 / outer - 1 / inner) / 6 * moved
    profile = reference.basis.through_wall(np.linspace(0, 1, 3))[:, 0, -1]
    profile *= reference.basis.depth_terms > 2
    return [
        _through_wall(reference, thickness * at_rest),
        _through_wall(reference, thickness / middle * moved),
        reference.controls_of(join_apex(profile[:, None, None, None] * bow)).ravel(),
    ]


def slidings(
    reference: Reference, controls: Float[np.ndarray, "control 3"]
) -> list[Float[np.ndarray, " dof"]]:
    """The controls of two slidings of the layers, given the mid-wall motion in `controls`.

    Oblique fibres turn the inner layers further than the outer ones, by a share of each ring's
    own rotation; and they slide the layers evenly along the deformed wall.
    """
    ed = reference.ed
    weights = reference.basis.at(material_grid((1, *ed.shape[1:])) + [0, 0, 0.5]).matrix()
    rest, moved = (
        (weights @ one).reshape(ed.shape[1:])
        for one in (reference.controls, reference.controls + controls)
    )
    before, after = ((one - one.mean(axis=1, keepdims=True)) @ [1, 1j, 0] for one in (rest, moved))
    rotation = np.angle((after * before.conj()).sum(axis=1))[:, None, None]
    along, around = tangents(moved)
    thickness = np.linalg.norm(ed[-1] - ed[0], axis=-1, keepdims=True)
    off_apex = np.abs(after)[..., None] / (np.abs(after)[..., None] + thickness)
    return [
        _through_wall(reference, TIED_SLIDING * rotation * around * ed.shape[2] / (2 * np.pi)),
        _through_wall(reference, LONG_SHEAR * thickness * off_apex * unit(along)),
    ]


def _through_wall(
    reference: Reference, across: Float[np.ndarray, "u v 3"]
) -> Float[np.ndarray, " dof"]:
    """The controls of a field that runs from -across / 2 inside to +across / 2 outside."""
    return reference.controls_of(join_apex(np.stack([-across, across]) / 2)).ravel()
