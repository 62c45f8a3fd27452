"""Tensors on disk, as safetensors files. docs/tensors.md describes the layout."""

import json
import os
import secrets
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor

VERSION = 1
CHECKPOINT, SURROGATE = (
    "torchlr checkpoint",
    "torchlr surrogate",
)  # In the place of a format's name.


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary file that takes the place of `path` only if the block completes."""
    target = path.resolve()
    temporary = target.with_name(f".torchlr-{secrets.token_hex(8)}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        try:
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            if target.is_file():
                temporary.chmod(target.stat().st_mode)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from error


def write_parts(file: Path, format: str, parts: Mapping[str, Tensor], structure: Any) -> None:
    # safetensors refuses arrays that are strided or share memory.
    copies = {
        name: part.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, part in parts.items()
    }
    metadata = {
        "torchlr_version": str(VERSION),
        "format": format,
        "structure": json.dumps(structure),
    }
    metadata["checksum"] = _checksum(copies, metadata["structure"])
    with atomic_write(file) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, metadata))


def read_parts(file: Path) -> tuple[str, dict[str, Tensor], Any]:
    file.open("rb").close()  # For Python's own errors on a missing file or a folder.
    try:
        with safetensors.safe_open(file, framework="pt") as source:
            metadata = source.metadata() or {}
            _check_version(file, metadata)
            # Copies, because the arrays are mapped from a file that may change.
            parts = {name: source.get_tensor(name).clone() for name in source.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{file} is truncated, or is not a torchlr file ({error})") from None
    if metadata.get("checksum") != _checksum(parts, metadata.get("structure", "")):
        raise ValueError(f"{file} is damaged: its checksum does not match its contents")
    return metadata.get("format", ""), parts, json.loads(metadata.get("structure", "null"))


def rebuild(file: Path, name: str, parts: dict[str, Tensor], structure: Any) -> LowRankTensor:
    if name not in FORMATS.names():
        raise ValueError(
            f"{file} holds a tensor of the format {name!r}: install or register that format "
            f"first. Known: {', '.join(FORMATS.names())}"
        )
    cls: type[LowRankTensor] = FORMATS.get(name)
    try:
        return cls._from_parts(parts, structure)
    except (KeyError, TypeError, ValueError) as error:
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


def check_writable(path: Path) -> None:
    """So that a bad name is known before any work is done."""
    try:
        if path.is_dir():
            raise IsADirectoryError("it is a folder")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror or error}") from None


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
