import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from ruamel.yaml import YAML

from vndm.geometry.mesh import azimuth, ring_angles

ROOT = Path(__file__).parents[1]

TINY = {
    "phantom": {"subjects": 4},
    "preprocess": {"split": [2, 1, 1]},
    "fit": {"network_phantoms": None, "epochs": 2},
    "train": {
        "widths": [8, 16],
        "key_grid": [6, 8],
        "blended_hearts": 2,
        "stage1_epochs": 3,
        "stage2_epochs": 1,
        "validations": 2,
        "sub_grids": [[6, 8], [7, 9]],
        "validation_grid": [6, 8],
    },
}


def bullet(radii, length, grid=(30, 32)):
    """Inner and outer surfaces of revolution, with the apex at z = -45."""
    u = np.linspace(0, np.pi / 2, grid[0])[:, None]
    angle = azimuth(ring_angles(grid[1]))
    layers = []
    for radius, tip in zip(radii, (6, 0), strict=True):
        z = tip + (length - tip) * (1 - np.cos(u)) - 45
        ring = radius * np.sin(u)
        layers.append(
            np.stack(np.broadcast_arrays(ring * np.cos(angle), ring * np.sin(angle), z), -1)
        )
    return np.stack(layers)


def woken(network):
    """Heads start at zero, which would hide everything before them."""
    for weight in network.parameters():
        if not weight.any():
            torch.nn.init.normal_(weight, std=0.1)
    return network


def merge(target, changes):
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(target.get(key), dict):
            merge(target[key], value)
        else:
            target[key] = value
    return target


def edit_params(folder, changes):
    yaml = YAML()
    yaml.dump(merge(yaml.load(folder / "params.yaml"), changes), folder / "params.yaml")


def make_tiny(folder, baselines=("still", "interpolation")):
    fixed = {
        "depth_terms": 2,
        "volume_sd": 10.0,
        "rings": 6,
        "around": 6,
        "smoothness": 1.0,
        "steps": 4,
    }
    changes = {
        "scales": {"demo": TINY},
        "baselines": list(baselines),
        "fit": {"grid": [14, 16]},
        "train": {"cue_neighbours": 8, "loader_workers": 0},
        "baseline": {"tag_fit": fixed},
        "refine": {"trust": 1.0},
    }
    edit_params(folder, changes)


def environment(scripts=Path(sys.executable).parent):
    return os.environ | {
        "PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}",
        "DVC_NO_ANALYTICS": "1",
    }


def run(folder, *command, fails=False, env=None):
    done = subprocess.run(
        command, cwd=folder, env=env or environment(), capture_output=True, text=True
    )
    output = done.stdout + done.stderr
    assert bool(done.returncode) == fails, output[-3000:]
    assert "Traceback" not in output, output[-3000:]
    return output
