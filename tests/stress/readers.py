"""Damaged and odd files for each reader. It must give the right result, or a clear error."""

import functools
import shutil
import warnings
from pathlib import Path

import numpy as np
import scipy.stats
import torch

import torchlr as lr
from tests.operators.test_operator_algebra import KINDS, some_operator
from tests.stress.cases import FORMATS, Outcome, pick
from torchlr.drivers import checkpoint
from torchlr.models.journal import Journal
from torchlr.problems.epidemic.tables import read_table
from torchlr.running.settings import make_problem, parse_options, parse_settings

DATA = Path(__file__).parent.parent / "data"
ODD_TEXT = ["", "nan", "-inf", "1e400", "1e3", "1E3", "0x10", "1_000", "１２", "٣", "1,5", "-0"]
ODD_TEXT += ["1e-400", "True", "\0", "[1", "2.0", "+7", "=", "7 8", "1e30", "9" * 5000, "9" * 300]


def damaged(random, data):
    """With changed bytes, a lost end or piece, a wiped piece, or something added."""
    way = pick(random, ["bit", "bit", "byte", "end", "gap", "wiped", "added"])
    # The header has few of the bytes, and most of the structure.
    start = int(random.integers(min(len(data), pick(random, [700, len(data)]))))
    end, changed = start + int(random.integers(1, 200)), bytearray(data)
    if way in ("bit", "byte"):
        changed[start] ^= 1 << random.integers(8) if way == "bit" else random.integers(1, 256)
    elif way == "end":
        del changed[pick(random, [start, start - end]) :]
    elif way == "gap":
        del changed[start:end]
    elif way == "wiped":
        changed[start:end] = bytes(len(changed[start:end]))
    else:
        changed += random.bytes(end - start)
    return f"{way} at {start}", bytes(changed)


def contents(value):
    if isinstance(value, lr.Surrogate | lr.Posterior):
        return contents(value.x), value.points.tolist(), value.mean().tolist(), value.message
    if isinstance(value, lr.LowRankTensor | lr.Operator):
        return type(value), contents(value.to_dense())
    if isinstance(value, dict):
        return contents(list(value.items()))
    if isinstance(value, list | tuple):
        return [contents(item) for item in value]
    return (value.dtype, value.tolist()) if isinstance(value, torch.Tensor) else value


def _stored(random, file, read):
    right = contents(read(file))
    how, data = damaged(random, file.read_bytes())
    file.write_bytes(data)
    return how, lambda: contents(read(file)) == right


def tensor(random, folder):
    file, source = (
        folder / "x",
        pick(random, ["new", "new", "released", "surrogate", "operator", "law"]),
    )
    if source == "new":
        format = pick(random, FORMATS)
        dtypes = [torch.float32, torch.float64, *[torch.complex128] * (format != "tntorch")]
        lr.save(file, lr.randn((3, 4, 2), 2, format=format, dtype=pick(random, dtypes)))
    elif source == "operator":
        lr.save(file, some_operator(pick(random, KINDS), (4, 3), int(random.integers(99)))[0])
    elif source == "law":
        shutil.copyfile(DATA / f"{pick(random, ['posterior', 'surrogate'])}-3.safetensors", file)
    elif source == "released":
        shutil.copyfile(DATA / f"version-1-{pick(random, FORMATS)}.safetensors", file)
    else:
        lr.save(file, _surrogate())
    return _stored(random, file, lr.load)


@functools.cache
def _surrogate():
    return lr.surrogate(lambda p: p.prod(1), [scipy.stats.uniform()] * 2)


def restart(random, folder):
    source = pick(random, sorted(DATA.glob("version-1-checkpoint*")))
    file = shutil.copyfile(source, folder / "checkpoint")
    return _stored(random, file, lambda path: checkpoint.read(path, {}))


def cache(random, folder):
    file, points = folder / "runs.db", random.random((4, 150, 2))
    journal = Journal(file, "2 parameters", 2)
    journal.open()
    for batch in points:
        journal.add(batch, batch.sum(1))
    how, data = damaged(random, file.read_bytes())
    file.write_bytes(data)

    def right():
        batches = journal.open()
        journal.add(points[0], points[0].sum(1))
        return all((p.sum(1) == v).all() and np.isin(p, points).all() for p, v in batches)

    return how, right


def table(random, folder):
    """In a random dialect. Half are ordinary and must be read, and the others have a fault."""
    counts = random.random() < 0.5
    values = random.integers(2000, 10**7, 5) * 1.0 if counts else random.random((5, 5)).round(6) * 3
    values = np.sort(values)[::-1] if counts else values
    separator, mark = pick(random, [",.", ";,", ";.", "\t.", "\t,", " ."])
    form = pick(random, ["{:.0f}", "{:.1f}", "{:.18e}", "{:,.0f}"] if counts else ["{}", "{:.18e}"])
    label = pick(random, [None, "{k}", "{age}", "{age}-{last}", '"{row}"', "band_{row}"])
    note = pick(random, [None, None, '"a note"'])

    def line(cells):
        return separator.join(
            f'"{c}"' if separator in c and '"' not in c else c for c in cells if c
        )

    def numbers(row):
        return [
            form.format(x).translate(str.maketrans(".,", mark + ".,"[mark == "."])) for x in row
        ]

    rows = [
        [label and label.format(k=k, row=k + 1, age=20 * k, last=20 * k + 19), *numbers(row), note]
        for k, row in enumerate(values.reshape(5, -1))
    ]
    width, fault = values.size // 5, pick(random, [None, None, None, "cell", "row", "extra"])
    k = int(random.integers(5))
    if fault == "cell":
        place = 1 + random.integers(width)
        rows[k][place] = pick(random, ["n/a", "#REF!", rows[k][place] + "?", "~" + rows[k][place]])
    elif fault == "row":
        del rows[k]
    elif fault == "extra":
        rows.insert(k, rows[k])
    names = pick(random, [None, [f"V{n}" for n in range(width)], list("01234"[:width])])
    head = [[label and "age", *names, note and "note"]] if names else []
    total = [["Total", *numbers(values.reshape(5, -1).sum(0))]] * bool(
        label and random.random() < 0.3
    )
    title = pick(random, [[], [["England_2020"], []]])
    text = pick(random, ["\n", "\r\n"]).join(map(line, [*title, *head, *rows, *total]))
    (folder / "t.csv").write_bytes(text.encode(pick(random, ["utf-8", "utf-8-sig", "utf-16"])))

    def right():
        try:
            return np.allclose(read_table(folder, "t", 5, width), values, 1e-14, 0)
        except ValueError:
            if fault is None:
                return False
            raise

    return repr(text), right


def setting(random, folder):
    name, text = pick(random, ["cells", "tol", "lower", "seed"]), pick(random, ODD_TEXT)

    def right():
        parse_options("disk-control", [f"checks_={text}x"])
        given = parse_settings("disk-control", [f"{name}={text}"])
        return float(getattr(make_problem("disk-control", given, small=True), name)) == float(text)

    return f"{name}={text[:20]!r}", right


def run(number, folder):
    """An error counts as clear if it is of a kind for bad input, and names the file or setting."""
    make = (tensor, restart, cache, table, setting)[number % 5]
    how, right = make(np.random.default_rng(number), folder)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            return Outcome(make.__name__, how, "right", 0.0 if right() else np.inf)
        except (ValueError, OSError) as error:
            if not any(word in str(error) for word in (str(folder), how.split("=")[0], "--set")):
                raise
            return Outcome(make.__name__, f"{how}: {error}", "refused")
