"""A `Surrogate` as arrays and plain data. docs/surrogates.md describes the layout."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlr.drivers.solution import Status, Step
from torchlr.models import outputs
from torchlr.parameters.files import packed_joints, with_joints
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.laws import described, restored
from torchlr.parameters.marginal import MarginalGrid
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.residuals import Residuals
from torchlr.parameters.variables import KINDS, Variable
from torchlr.storage import pack, unpack
from torchlr.surrogates.failures import Failures
from torchlr.surrogates.surrogate import Form, Surrogate

_PLAIN = ("message", "residual", "error", "iterations", "evaluations", "method", "computed_in")


def packed(found: Surrogate) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The rules are stored too, so that the file does not depend on how they are computed."""
    parts: dict[str, Tensor] = {}
    rules = found.grid._rules
    parameters = found.grid.distributions
    laws = list({id(law): law for law in parameters}.values())
    items = {name: getattr(found, name) for name in ("x", "points", "values", *_PLAIN)}
    items |= {f"form/{field.name}": getattr(found._form, field.name) for field in fields(Form)}
    items |= {f"stats/{name}": value for name, value in found.stats.items()}
    items |= {f"failures/{name}": value for name, value in found.failures._asdict().items()}
    if found._residuals is not None:
        items |= {f"residuals/{name}": value for name, value in found._residuals._asdict().items()}
    for k, rule in enumerate(rules):
        items[f"rules/{k}"] = torch.stack(list(map(torch.tensor, (rule.abscissae, rule.weights))))
    structure = {
        "status": str(found.status),
        "history": [(step.residual, step.max_rank, step.seconds) for step in found.history],
        "laws": [
            None if parameters.index(law) in parameters._joined else described(law) for law in laws
        ],
        "parameters": [
            (laws.index(law), rule.variable.kind)
            for law, rule in zip(parameters, rules, strict=True)
        ],
        "names": parameters.names,
        "correlation": None if parameters.correlation is None else parameters.correlation.tolist(),
        "joints": packed_joints(parameters, parts),
        "outputs": found._names,
        "latent": found.grid._mixes,
        "items": {name: pack(value, name, parts) for name, value in items.items()},
    }
    return parts, structure


def unpacked(file: Path, parts: Mapping[str, Tensor], structure: Mapping[str, Any]) -> Surrogate:
    items = {name: unpack(entry, name, parts, file) for name, entry in structure["items"].items()}

    def under(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in items.items() if k.startswith(prefix)}

    laws, rules = [data and restored(data) for data in structure["laws"]], []
    chosen = [laws[law] for law, _ in structure["parameters"]]
    parameters = with_joints(
        chosen,
        structure.get("names"),
        structure.get("correlation"),
        structure.get("joints", []),
        parts,
    )
    marginal = parameters._dependent and not structure["latent"]
    of_modes = parameters if marginal else parameters._latent
    for k, (_, kind) in enumerate(structure["parameters"]):
        if kind not in KINDS:
            raise ValueError(f"parameter {k} has the unknown variable {kind!r}")
        abscissae, weights = items[f"rules/{k}"].numpy()
        rules.append(Rule(Variable(of_modes[k], kind), abscissae, weights))
    stats, failures = under("stats/"), Failures.none(len(rules))._replace(**under("failures/"))
    found = Surrogate(
        **{name: items[name] for name in ("x", "points", "values", *_PLAIN)},
        status=Status(structure["status"]),
        history=tuple(Step(k, *row) for k, row in enumerate(structure["history"])),
        stats=stats | {"warnings": tuple(stats["warnings"])},
        grid=(MarginalGrid if marginal else ParameterGrid)._of_rules(rules, parameters),
        failures=failures._replace(reasons=tuple(failures.reasons)),
        _names=outputs.restored(structure.get("outputs")),
        _form=Form(**under("form/")),
        _residuals=Residuals(**under("residuals/")) if under("residuals/") else None,
    )
    if not found._form.train.shape[1:] == found.x.shape[-len(rules) :] == found.grid.shape:
        raise ValueError("its tensors do not fit its grid")
    return found
