"""The folder that `--out` fills."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlr.files import save
from torchlr.running.report import Report
from torchlr.running.summary import to_json
from torchlr.writing import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def prepare_folder(name: str, folder: Path) -> Path:
    """Make the folder and try it, so that a bad one is known before any work is done. Returns its
    absolute path, since a model may change the working directory."""
    try:
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError("it is a file, and a folder is needed")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"torchlr")
    except OSError as error:
        raise type(error)(f"{name} {folder} cannot be written: {error.strerror or error}") from None
    return folder.absolute()


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_figure(path: Path, figure: "Figure") -> None:
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=150)


def write_results(folder: Path, summary: Mapping[str, Any], report: Report) -> None:
    from torchlr import plots  # Slow to import.

    write_text(folder / "summary.json", to_json(summary) + "\n")
    for name, tensor in report.tensors.items():
        save(folder / f"{name}.safetensors", tensor)
    if report.fields:
        _write_fields(folder, report)
    for name in report.fields:
        write_figure(folder / f"{name}.png", _field_figure(name, report))
    for name, make in report.plots.items():
        write_figure(folder / f"{name}.png", make())
    figure = plots.convergence(report.solution, measure=report.measure, tol=report.tol)
    write_figure(folder / "convergence.png", figure)


def _field_figure(name: str, report: Report) -> "Figure":
    from torchlr import plots  # Slow to import.

    points, triangles = np.asarray(report.points), report.triangles
    values = np.asarray(report.fields[name])
    title = name.replace("_", " ")
    if values.ndim > 1:
        values = np.linalg.norm(values, axis=1)
        title += ", magnitude"
    if points.shape[1:] == (3,):
        offsets = np.abs(points[:, 2] - points[:, 2].mean())
        middle = points[:, 2] == points[offsets.argmin(), 2]
        points, values = points[middle, :2], values[middle]
        triangles = None
        title += ", middle plane"
    return plots.field(points, values, triangles=triangles, title=title)


def _write_fields(folder: Path, report: Report) -> None:
    import meshio

    points = np.asarray(report.points, dtype=float).reshape(len(report.points), -1)
    fields: dict[str, Any] = {name: np.asarray(values) for name, values in report.fields.items()}
    mesh: dict[str, Any] = {"points": points}
    if report.triangles is None:
        cells = ("vertex", np.arange(len(points))[:, None])
    else:
        mesh["triangles"] = np.asarray(report.triangles)
        cells = ("triangle" if mesh["triangles"].shape[1] == 3 else "tetra", mesh["triangles"])
    with atomic_write(folder / "fields.npz") as temporary:
        np.savez(temporary, **mesh, **fields)
    spatial = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    with atomic_write(folder / "fields.vtu") as temporary:
        meshio.Mesh(spatial, [cells], point_data=fields).write(temporary)
