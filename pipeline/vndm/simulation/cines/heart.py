"""A random heart: both ventricles, the valve plane, the atria and the great vessels.

The ranges are wider than patients show. They were chosen by eye: see docs/segmentation.md.
"""

from dataclasses import dataclass

import numpy as np

from vndm.segmentation.contrast import PIXEL_MM
from vndm.simulation.cines.canvas import COARSE, FINE, MEDIUM, MIDDLE, Canvas, Field, inside, merged

THINNEST_WALL_MM = 2.5  # readers close the ring with a thin wall across the outflow tract
LINING_MM = 0.7  # they draw the endocardium this far outside the bright blood
RIM_MM = 1.1  # and the epicardium this far inside the dark edge


@dataclass(frozen=True)
class Size:
    radius: float  # of the cavity
    length: float
    wall: float
    overload: float = 0.0  # of the RV, up to 1: it grows large, round and thick-walled


@dataclass(frozen=True)
class Tissues:
    """Signals, against blood's of 1."""

    muscle: float
    fat: float


@dataclass(frozen=True)
class Heart:
    size: Size
    cavity: Field
    epicardium: Field
    right: Field
    outline: Field  # of all that lies within the epicardial fat
    edge_mm: Field  # wider where the wall runs obliquely through a layer
    past_mitral: Field  # mm towards the apex
    past_tricuspid: Field
    vessels: list[Field]  # the atria and the great arteries, the aorta last


def random_size(random: np.random.Generator) -> Size:
    radius, wall = [
        ((20, 31), (5.5, 11)),  # normal
        ((17, 31), (4, 7.5)),
        ((28, 42), (4, 9.5)),  # dilated
        ((15, 31), (9, 20)),  # hypertrophic
        ((11, 24), (4, 12)),  # a child's, or contracted
    ][random.choice(5, p=[0.28, 0.17, 0.22, 0.23, 0.1])]
    radius_mm = random.uniform(*radius)
    return Size(
        radius_mm, (48 + 1.35 * radius_mm) * random.uniform(0.8, 1.15), random.uniform(*wall)
    )


def taper(z: Field, length: float, bluntness: float, neck: float) -> Field:
    """A ventricle's radius as a share of its widest, negative past the apex."""
    along = (z / length - 0.3) / 0.7
    left = 1 - np.maximum(along, 0) ** bluntness
    return np.sign(left) * np.abs(left) ** 0.55 - neck * np.clip(along / 0.43, -1.5, 0) ** 2


def left_ventricle(c: Canvas, size: Size) -> tuple[Field, Field, Field]:
    """The cavity, the epicardium and the width of their edges."""
    bluntness, neck = c.between(1.6, 3.4), c.between(0, 0.25)
    apex_wall = c.between(0.4, 1.2) * size.wall
    inner = size.radius * taper(c.z, size.length, bluntness, neck)
    outer = (size.radius + size.wall) * taper(
        c.z, size.length + apex_wall, bluntness * c.between(0.95, 1.25), neck * c.between(0.7, 1.2)
    )
    distance = c.ellipse(0, 0, 0, 1.13 if c.chance(0.8) else 1.25)
    cos, sin = c.x / (distance + 1), c.y / (distance + 1)
    septum = np.maximum(cos, 0) ** 2
    if c.chance(0.2):  # flattened by the RV
        distance = distance * (1 + c.between(0, 0.3) * septum**2)
    uneven = c.around(0.08, 0.12) * cos + c.around(0, 0.1) * sin + 0.1 * c.texture(COARSE)
    if size.wall > 9 and c.chance(0.5):
        uneven = uneven + c.between(0.1, 0.9) * (septum - 0.3)
    elif c.chance(0.2):  # a thin scar
        uneven = uneven - c.between(0.2, 0.6) * np.clip(c.texture(COARSE), 0, 1)
    uneven = uneven * (size.wall * np.clip(inner / size.radius + 0.2, 0, 1))
    epicardium = distance - outer - 0.5 * uneven
    cavity = distance - inner + 0.5 * uneven + c.between(0, 0.4) * c.texture(MEDIUM)
    slope = np.minimum(np.abs(inner[:, :1] - inner[:, 2:]) / 2, 6)
    return np.maximum(cavity, epicardium + THINNEST_WALL_MM), epicardium, PIXEL_MM + slope


def right_ventricle(c: Canvas, size: Size) -> Field:
    """Before the left ventricle is cut out of it."""
    outer = size.radius + size.wall
    dilation = c.between(1.1, 1.45) if c.chance(0.35) else 1
    dilation = max(dilation, 1 + 0.7 * size.overload)
    length = size.length * c.between(0.8, 1.15) * dilation**0.4
    share = taper(c.z, length, c.between(1.1, 2.6) + size.overload, c.between(-0.1, 0.1))
    depth = c.between(22, 42) * dilation
    width = (c.between(0.6, 1.0) * outer + c.between(8, 26)) * dilation**0.6
    x = c.x - outer * c.between(0.55, 0.95) * (0.55 + 0.45 * np.maximum(share, 0))
    x = x - max(depth - 0.8 * outer, 0) * np.maximum(share, 0)  # never around the LV
    y = c.y - c.around(2, 6) - c.around(0.05, 0.1) * (c.z - 30)
    crescent = c.between(0, 0.007) * (1 - size.overload)
    x = x + crescent * y**2 - c.around(0.1, 0.15) * y  # with an acute margin
    pointed = 1 + c.between(0, 0.3) * np.clip(y / width, -1, 1)
    reach = np.sqrt((x / (depth * pointed)) ** 2 + (y / width) ** 2)
    shape = (reach - share) * depth
    if dilation > 1 or c.chance(0.3):  # pressed flat by the chest wall and the diaphragm
        front = x - c.between(0.2, 0.9) * y - depth * share * c.between(0.6, 1.1)
        below = y + c.around(-0.1, 0.2) * x - width * share * c.between(0.55, 1)
        shape = -merged(-shape, -np.maximum(front, below), 8)
    return shape + c.between(0.5, 3) * c.texture(COARSE)


def random_heart(c: Canvas, size: Size) -> Heart:
    cavity, epicardium, edge_mm = left_ventricle(c, size)
    right, radius, outer = right_ventricle(c, size), size.radius, size.radius + size.wall
    past_mitral = c.z + c.around(-0.08, 0.13) * c.x + c.around(0.03, 0.13) * c.y
    past_tricuspid = c.z - c.around(2, 5) - c.between(0, 0.3) * c.y

    def rising(start_mm: float, over_mm: float) -> Field:
        return np.sqrt(np.clip((start_mm - c.z) / over_mm, 0, 1))

    def chamber(x: float, y: float, radius_mm: float, start_mm: float, stretch: float) -> Field:
        grown = rising(start_mm, 16)
        drift_x, drift_y = c.around(0, 0.2) * c.z, c.around(0, 0.2) * c.z
        return c.ellipse(x + drift_x, y + drift_y, (radius_mm + 6) * grown - 6, stretch)

    lumpy = c.between(0.5, 2.5) * c.texture(MEDIUM)
    left_atrium = chamber(-0.2 * radius, 0.3 * radius, radius * c.between(0.7, 1.1), 8, 1.5)
    right_atrium = chamber(0.9 * outer, 0.8 * outer, c.between(16, 28), 8, 1.4)
    pulmonary = chamber(0.8 * outer, -outer - c.between(0, 10), c.between(10, 16), 10, 1.4)
    appendage = chamber(-0.4 * outer, -outer, c.between(3, 11), c.between(-5, 8), 1.8)
    root = c.around(-0.4, 0.2) * radius
    aorta = chamber(0.75 * radius, root, c.between(11, 18), c.around(10, 4), 1.2)
    vessels = [left_atrium + lumpy, right_atrium - lumpy, pulmonary, appendage + lumpy, aorta]
    right_wall = c.between(1, 3.5) if c.chance(0.85) else c.between(3, 6)
    outline = merged(epicardium, right - right_wall * (1 + size.overload), 4)
    return Heart(
        size, cavity, epicardium, right, outline, edge_mm, past_mitral, past_tricuspid, vessels
    )


def trabeculae(c: Canvas, depth: Field, reach: Field | float) -> Field:
    """Bundles of muscle that thin out from the wall to `reach` mm into the blood."""
    coarse = c.between(0, 0.7)
    bundles = (1 - 0.5 * coarse) * c.texture(FINE, True) + coarse * c.texture(MEDIUM, True)
    density = c.between(-0.5, 0.6) - 1.3 * depth / reach
    return np.clip(c.between(0.6, 2) * (bundles + density) + 0.4, 0, c.between(0.7, 1))


def papillary_muscles(c: Canvas, heart: Heart) -> Field:
    size, start = heart.size, c.between(0.12, 0.35)
    along = (c.z / size.length - start) / (c.between(0.7, 1.0) - start)
    girth = np.sqrt(np.clip(4 * along * (1 - along), 0, 1))
    out = size.radius * taper(c.z, size.length, 2.3, 0)
    muscles = []
    for angle in (c.around(2.0, 0.25), c.around(-2.2, 0.25)):
        for _ in range(c.random.integers(1, 3)):
            turn, place = angle + c.around(0, 0.25), out * (c.between(0.35, 0.8) + 0.2 * along)
            radius = c.between(2, 5 + 0.3 * size.wall) * girth - 3 * (girth == 0)
            x, y = float(np.cos(turn)) * place, float(np.sin(turn)) * place
            muscles.append(c.ellipse(x[MIDDLE], y[MIDDLE], radius[MIDDLE].astype(np.float32), 1.5))
    ragged = np.minimum.reduce(muscles) + c.between(0.3, 1.5) * c.texture(FINE)
    return inside(ragged, c.between(1.5, 3.5)) * c.between(0.7, 1)


def paint_heart(c: Canvas, heart: Heart, tissues: Tissues) -> None:
    size = heart.size
    muscle = tissues.muscle * (1 + c.between(0, 0.15) * c.texture(MEDIUM))
    muscle *= 1 + c.between(0, 0.15) * c.texture(COARSE)
    if c.chance(0.2):  # scar after contrast agent
        muscle = muscle + (1 - muscle) * c.between(0.2, 0.7) * np.clip(c.texture(COARSE), 0, 1)
    flow = c.ratio(0.01, 0.13) * c.texture(MEDIUM) + c.ratio(0.01, 0.07) * c.texture(FINE)
    blood = 1 + flow * (1.3 - np.clip(c.z[MIDDLE] / size.length, 0, 0.8))
    brightness = c.between(0.55, 1.15) + c.between(0, 0.12) * c.texture(COARSE)
    right_blood = blood * (tissues.muscle + (1 - tissues.muscle) * brightness)

    ventricular = inside(-heart.past_tricuspid, 4)
    c.paint(inside(heart.outline, heart.edge_mm) * ventricular, muscle)
    *atria, aorta = heart.vessels
    at_base = bool(c.z.min() < 22)
    for vessel in atria if at_base else []:
        c.paint(inside(vessel - 2), muscle)
        c.paint(inside(vessel), right_blood * c.between(0.8, 1.15))
    reach = c.between(0.5, 5) + c.between(0, 12) * np.clip(c.z / size.length, 0, 1)
    reach = reach * (1 + size.overload)
    right = right_blood + (muscle - right_blood) * trabeculae(c, -heart.right, reach)
    c.paint(inside(heart.right, heart.edge_mm) * ventricular, right)

    ventricular = inside(-heart.past_mitral, 4)
    c.paint(inside(heart.epicardium, heart.edge_mm) * ventricular, muscle)
    free_wall = np.clip(0.7 - c.between(0.3, 0.8) * c.x / size.radius, 0.15, 1.3)
    reach = c.ratio(2, 12) * free_wall * np.clip(0.2 + 1.6 * c.z / size.length, 0.1, 1.4)
    within = np.maximum(trabeculae(c, -heart.cavity, reach), papillary_muscles(c, heart))
    # Trabeculae too fine to resolve only dim the blood.
    within = np.maximum(within, c.between(0, 0.6) * np.clip(1 + heart.cavity / reach, 0, 1))
    # The blood runs on through the valve, where the muscle has ended.
    open_valve = inside(-heart.past_mitral - 7, 4)
    pool = inside(heart.cavity + LINING_MM, heart.edge_mm) * open_valve
    c.paint(pool, blood + (muscle - blood) * within)
    if at_base:
        c.paint(inside(aorta - 2) * np.maximum(inside(-heart.cavity), 1 - ventricular), muscle)
        c.paint(inside(aorta), blood)


def labels(heart: Heart, z: Field) -> Field:
    """The shares of cavity, wall and RV. A slice has the whole ring or none, as readers draw it."""
    in_ventricle = z[MIDDLE] > 0
    outflow = np.maximum(heart.vessels[-1][MIDDLE], heart.cavity[MIDDLE] - heart.size.wall)
    hollow = np.minimum(heart.cavity[MIDDLE], outflow)
    whole = (
        inside(np.minimum(heart.epicardium[MIDDLE] + RIM_MM, hollow - THINNEST_WALL_MM))
        * in_ventricle
    )
    cavity = inside(hollow) * in_ventricle
    right = inside(heart.right[MIDDLE]) * inside(-heart.past_tricuspid[MIDDLE]) * in_ventricle
    return np.concatenate([cavity, whole - cavity, right * (1 - whole)], axis=1)
