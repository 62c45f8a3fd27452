"""Tensors on disk, as safetensors files. docs/tensors.md describes the layout."""

import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor
from torchlr.writing import atomic_write

VERSION = 3
FOR_JOINT_LAWS = 3  # The version that a file needs if it holds one.
# safetensors has no complex128. So a complex array is stored as real pairs, under its name with
# this ending. Only files that have one need version 2.
_COMPLEX = " (complex)"
# These stand in the place of a format's name.
CHECKPOINT, SURROGATE, COMPARISON = "torchlr checkpoint", "torchlr surrogate", "torchlr comparison"
OPERATOR, POSTERIOR = "torchlr operator", "torchlr posterior"
# safetensors refuses a header of over 100 MB. A longer structure is the array of this name instead.
_LONGEST_STRUCTURE, _STRUCTURE = 90_000_000, "torchlr structure"


def write_parts(
    file: Path, format: str, parts: Mapping[str, Tensor], structure: Any, version: int = 1
) -> None:
    # safetensors refuses arrays that are strided or share memory.
    copies = {
        name: part.detach()
        .resolve_conj()
        .to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, part in parts.items()
    }
    paired = [name for name, part in copies.items() if part.is_complex()]
    copies |= {name + _COMPLEX: torch.view_as_real(copies.pop(name)) for name in paired}
    metadata = {"torchlr_version": str(max(version, 2 if paired else 1)), "format": format}
    text = json.dumps(structure)
    # The header is JSON too, so each quote and backslash takes two characters there.
    if len(text) + text.count('"') + text.count("\\") <= _LONGEST_STRUCTURE:
        metadata["structure"] = text
    else:
        copies[_STRUCTURE] = torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8)
    metadata["checksum"] = _checksum(copies, metadata.get("structure", ""))
    metadata["header_checksum"] = _header_checksum(copies)
    with atomic_write(file) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, metadata))


def read_parts(file: Path) -> tuple[str, dict[str, Tensor], Any]:
    if file.exists() and not (file.is_file() or file.is_dir()):
        raise OSError(f"cannot read {file}: it is a pipe or a device, and a file is needed")
    file.open("rb").close()  # For Python's own errors on a missing file or a folder.
    try:
        with safetensors.safe_open(file, framework="pt") as source:
            metadata = source.metadata() or {}
            _check_version(file, metadata)
            # Copies, because the arrays are mapped from a file that may change.
            parts = {name: source.get_tensor(name).clone() for name in source.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{file} is truncated, or is not a torchlr file ({error})") from None
    # Files of release 0.1 have no checksum of the header.
    header = _header_checksum(parts)
    whole = metadata.get("checksum") == _checksum(parts, metadata.get("structure", ""))
    if not whole or metadata.get("header_checksum", header) != header:
        raise ValueError(f"{file} is damaged: its checksum does not match its contents")
    text: str | bytes = metadata.get("structure", "null")
    if "structure" not in metadata and _STRUCTURE in parts:
        text = parts.pop(_STRUCTURE).numpy().tobytes()
    for name in [name for name in parts if name.endswith(_COMPLEX)]:
        pairs = parts.pop(name)
        if pairs.shape[-1:] != (2,) or pairs.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"{file} is damaged: {name} holds no pairs of real numbers")
        parts[name.removesuffix(_COMPLEX)] = torch.complex(*pairs.unbind(-1))
    return metadata.get("format", ""), parts, json.loads(text)


def rebuild(file: Path, name: str, parts: dict[str, Tensor], structure: Any) -> LowRankTensor:
    if name not in FORMATS.names():
        raise ValueError(
            f"{file} holds a tensor of the format {name!r}: install or register that format "
            f"first. Known: {', '.join(FORMATS.names())}"
        )
    cls: type[LowRankTensor] = FORMATS.get(name)
    try:
        for part in parts.values():
            cls._check_dtype("it", part.dtype)
        return cls._from_parts(parts, structure)
    except (IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{file} does not hold a valid {name} tensor: {error}") from error


def pack(value: Any, name: str, parts: dict[str, Tensor]) -> Any:
    """JSON for an array, a tensor or plain data. Arrays go to `parts`, under names that start with
    `name`."""
    if isinstance(value, Tensor):
        parts[name] = value
        return {"kind": "array"}
    if isinstance(value, LowRankTensor):
        arrays, structure = value._parts()
        parts |= {f"{name}/{key}": array for key, array in arrays.items()}
        return {"kind": "tensor", "format": FORMATS.name_of(type(value)), "structure": structure}
    return {"kind": "plain", "value": value}


def unpack(entry: Any, name: str, parts: Mapping[str, Tensor], file: Path) -> Any:
    if entry["kind"] == "array":
        return parts[name]
    if entry["kind"] == "tensor":
        prefix = f"{name}/"
        own = {key.removeprefix(prefix): parts[key] for key in parts if key.startswith(prefix)}
        return rebuild(file, entry["format"], own, entry["structure"])
    return entry["value"]


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {type(path).__name__}; it comes first")
    return Path(path)


def _check_version(file: Path, metadata: Mapping[str, str]) -> None:
    version = metadata.get("torchlr_version", "")
    if not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{file} is a safetensors file, but torchlr did not write it")
    if int(version) > VERSION:
        raise ValueError(
            f"{file} has format version {version}, and this torchlr reads up to {VERSION}: "
            "upgrade torchlr"
        )


def _checksum(parts: Mapping[str, Tensor], structure: str) -> str:
    value = zlib.crc32(structure.encode())
    for name in sorted(parts):
        value = zlib.crc32(parts[name].flatten().view(torch.uint8).numpy().data, value)
    return f"{value:08x}"


def _header_checksum(parts: Mapping[str, Tensor]) -> str:
    layout = [(name, str(parts[name].dtype), list(parts[name].shape)) for name in sorted(parts)]
    return f"{zlib.crc32(json.dumps(layout).encode()):08x}"
