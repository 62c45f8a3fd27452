"""Shrink one plot of each problem into docs/images, after `benchmarks/studies.sh defaults`."""

import sys
from pathlib import Path

from PIL import Image

WIDTH = 480
PLOTS = {
    "disk-control": "state_std",
    "obstacle": "contact_probability",
    "random-heat": "state_std",
    "elliptic-control": "control_std",
    "heat-control": "state_std",
    "stokes-control": "velocity_mean",
    "cvar-elliptic": "distribution",
    "epidemic-cvar": "beds",
    "state-constraints": "state_band",
    "obstacle-control": "state_mean",
    "epidemic-constraints": "reproduction_number",
    "shared-sparsity": "control_mean",
    "topology": "design_mean",
}

results = Path(sys.argv[1] if sys.argv[1:] else "results")
for problem, plot in PLOTS.items():
    image = Image.open(results / problem / f"{plot}.png").convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    image = image.quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(Path(__file__).parent / "images" / f"{problem}.png", optimize=True)
