"""An operator as the arrays and the JSON structure of a file."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import as_finite, as_indices
from torchlr.linalg.factors import Dense, Diagonal, Matrix, Nodes, Sparse
from torchlr.operators.blocks import BlockOperator, Entry
from torchlr.operators.on_digits import QTTMatrix, qtt_digits
from torchlr.operators.operator import KroneckerOperator, Operator, Term
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.operators.tt_matrix import TTMatrix
from torchlr.storage import pack, unpack
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import check_tensor

_VERSION = 1
_FULL: dict[str, tuple[type[Dense | Diagonal], int]] = {
    "dense": (Dense, 2),
    "diagonal": (Diagonal, 1),
    "nodes": (Nodes, 1),
}


def packed(A: Operator) -> tuple[dict[str, Tensor], Any]:
    writer = _Writer()
    operator = writer.entry(A)
    return writer.parts, {"version": _VERSION, "factors": writer.factors, "operator": operator}


def unpacked(file: Path, parts: dict[str, Tensor], structure: Any) -> Operator:
    if checks.integer("its version", structure["version"]) > _VERSION:
        raise ValueError(f"it has version {structure['version']}: upgrade torchlr")
    return _Reader(file, parts, structure["factors"]).operator(structure["operator"])


class _Writer:
    """A matrix that stands in many terms is stored once, and the terms hold its number."""

    def __init__(self) -> None:
        self.parts: dict[str, Tensor] = {}
        self.factors: list[Any] = []
        self._numbers: dict[Matrix, int] = {}
        self._tensors = 0

    def entry(self, A: Entry) -> Any:
        if not isinstance(A, Operator):
            return A and list(map(self._term, A))
        if isinstance(A, BlockOperator):
            return {"kind": "blocks", "rows": [list(map(self.entry, row)) for row in A.entries]}
        if A._on_digits is not None:
            return {"kind": "digits", "shape": A.shape, "digits": self.entry(A._on_digits)}
        return {
            "kind": "train" if isinstance(A, TTMatrix) else "sum",
            "shape": A.shape,
            "terms": list(map(self._term, A._terms)),
            "tensors": list(map(self._tensor_term, A._tensor_terms)),
        }

    def _term(self, term: Term) -> Any:
        return [[mode, self._factor(matrix)] for mode, matrix in term.items()]

    def _factor(self, matrix: Matrix) -> int:
        if matrix not in self._numbers:
            number = self._numbers[matrix] = len(self.factors)
            self.factors.append({"kind": type(matrix).__name__.lower(), "shape": matrix.shape})
            self.parts[f"factor.{number}"] = matrix.values
            if isinstance(matrix, Sparse):
                self.parts[f"factor.{number}.indices"] = matrix.indices
        return self._numbers[matrix]

    def _tensor_term(self, term: TensorTerm) -> Any:
        if term.exact is not None:
            raise TypeError(
                "x holds a weighted field, whose exact values come from functions that a file "
                "cannot hold: build the operator again instead"
            )
        name, self._tensors = f"tensor.{self._tensors}", self._tensors + 1
        self.parts |= {f"{name}.indices.{k}": p.indices for k, p in enumerate(term.patterns)}
        entries = term.entries._merged() if isinstance(term.entries, BlockTensor) else term.entries
        sizes = [[pattern.size, pattern.width] for pattern in term.patterns]
        return {"name": name, "entries": pack(entries, name, self.parts), "sizes": sizes}


class _Reader:
    def __init__(self, file: Path, parts: dict[str, Tensor], factors: Any) -> None:
        self._file, self._parts = file, parts
        self._factors = {k: self._factor(f"factor.{k}", entry) for k, entry in enumerate(factors)}

    def operator(self, entry: Any) -> Operator:
        checks.choice("kind", entry["kind"], ("blocks", "digits", "sum", "train"))
        if entry["kind"] == "blocks":
            return BlockOperator([list(map(self._block, row)) for row in entry["rows"]])
        shape = checks.shape("shape", entry["shape"])
        if entry["kind"] == "digits":
            digits = self.operator(entry["digits"])
            # A size from a file is not factorised before the digits have shown it to be no prime.
            fits = digits._is_square and math.prod(digits.shape) == math.prod(shape)
            if not fits or digits.shape != qtt_digits(shape):
                raise ValueError(f"its digits {digits._sizes} do not fit the shape {shape}")
            return QTTMatrix(digits, shape)
        tensors = list(map(self._tensor_term, entry["tensors"]))
        rows = tensors[0].rows if entry["kind"] == "train" else shape
        if any((term.rows, term.columns) != (rows, shape) for term in tensors):
            raise ValueError(f"a term does not fit the shape {shape}")
        if entry["kind"] == "train":
            return TTMatrix._of(tensors)
        if not entry["terms"] and tensors:
            return Operator(shape, [], tensors)
        products = KroneckerOperator(list(map(self._term, entry["terms"])), shape)
        return products._with(products._terms, tensors)

    def _block(self, entry: Any) -> Entry:
        if isinstance(entry, list):
            return list(map(self._term, entry))
        return None if entry is None else self.operator(entry)

    def _term(self, entry: Any) -> Term:
        return {mode: self._factors[number] for mode, number in entry}

    def _factor(self, name: str, entry: Any) -> Matrix:
        values = as_finite(name, self._parts[name])
        if entry["kind"] == "sparse":
            pattern = self._pattern(f"{name}.indices", entry["shape"])
            if values.shape == (len(pattern),):
                return Sparse(pattern.indices, values, (pattern.size, pattern.width))
        elif values.ndim == _FULL[entry["kind"]][1] and values.numel():
            return _FULL[entry["kind"]][0](values)
        raise ValueError(f"{name} has the wrong shape {tuple(values.shape)}")

    def _tensor_term(self, entry: Any) -> TensorTerm:
        name = entry["name"]
        patterns = [self._pattern(f"{name}.indices.{k}", s) for k, s in enumerate(entry["sizes"])]
        entries = unpack(entry["entries"], name, self._parts, self._file)
        sizes = list(map(len, patterns))
        return TensorTerm(check_tensor(name, entries, sizes, allow_complex=True), patterns)

    def _pattern(self, name: str, sizes: Any) -> Pattern:
        rows, columns = checks.shape(f"the shape of {name}", sizes, limits.MODE_SIZE)
        indices = as_indices(name, self._parts[name].mT, (rows, columns)).T.contiguous()
        if len(torch.unique(indices[0] * columns + indices[1])) < indices.shape[1]:
            raise ValueError(f"{name} has an entry twice")
        return Pattern(rows, indices, columns)
