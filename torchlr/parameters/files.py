"""`Parameters` as plain data, whose arrays go among the parts of a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.parameters.empirical import Empirical
from torchlr.parameters.joint import Parameters
from torchlr.parameters.joint_laws import Joint, Table
from torchlr.parameters.laws import described, restored


def packed_joints(parameters: Parameters, parts: dict[str, Tensor]) -> list[Any]:
    return [
        {"columns": list(columns), "kind": joint.kind, "data": packed(joint.data(), parts)}
        for columns, joint in parameters._joints
    ]


def with_joints(
    laws: list[Any], names: Any, correlation: Any, joints: list[Any], parts: Mapping[str, Tensor]
) -> Parameters:
    """The laws of the joints' parameters are made anew, and may be None."""
    laws, blocks = list(laws), []
    for entry in joints:
        joint = Joint.kinds[entry["kind"]](**unpacked(entry["data"], parts))
        blocks.append((tuple(entry["columns"]), joint))
        for k, law in zip(entry["columns"], joint.marginals, strict=True):
            laws[k] = law
    whole = len(blocks) == 1 and len(blocks[0][0]) == len(laws)
    cls = Empirical if whole and isinstance(blocks[0][1], Table) else Parameters
    return cls._of(laws, names, correlation, blocks)


def packed(value: Any, parts: dict[str, Tensor]) -> Any:
    """JSON for arrays, parameters and plain data, in any dicts and lists."""
    if isinstance(value, Parameters):
        laws = [None if k in value._joined else described(law) for k, law in enumerate(value)]
        own = [value.names, packed(value.correlation, parts), packed_joints(value, parts)]
        return {"parameters": [laws, *own]}
    if isinstance(value, np.ndarray):
        parts[name := f"law/{len(parts)}"] = torch.from_numpy(value.copy())
        return {"array": name}
    if isinstance(value, Mapping):
        return {"dict": {key: packed(item, parts) for key, item in value.items()}}
    return [packed(item, parts) for item in value] if isinstance(value, list | tuple) else value


def unpacked(entry: Any, parts: Mapping[str, Tensor]) -> Any:
    if isinstance(entry, list):
        return [unpacked(item, parts) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if "array" in entry:
        return parts[entry["array"]].numpy()
    if "dict" in entry:
        return {key: unpacked(item, parts) for key, item in entry["dict"].items()}
    laws, names, correlation, joints = entry["parameters"]
    laws = [law and restored(law) for law in laws]
    return with_joints(laws, names, unpacked(correlation, parts), joints, parts)
