"""Random sketches of the modes to the right of each bond of a train."""

import torch
from torch import Tensor

from torchlr.formats.ranges import Sketches, check_rank, normalize_rows
from torchlr.formats.tt.trains import Train
from torchlr.linalg.arrays import gaussian
from torchlr.linalg.scaling import normalize

_CHUNK_ENTRIES = 2**23


class TrainSketches(Sketches):
    def __init__(self, train: Train, generator: torch.Generator) -> None:
        super().__init__()
        self._flipped = train.flipped()
        self._generator = generator
        self._order = len(train.shape)
        self.tests = {}
        test = train.end
        for step, bond in enumerate(range(self._order - 1, 0, -1)):
            sizes = (len(test), train.shape[bond], check_rank(self._order))
            core = gaussian(sizes, generator, test)
            self.tests[bond] = test = normalize(self._flipped.unfold(step, test).project(core))[0]

    def draw(self, edge: int, count: int) -> dict[int, Tensor]:
        sketches = {}
        sketch = self._flipped.start.expand(count, -1)
        for step, bond in enumerate(range(self._order - 1, edge - 1, -1)):
            vectors = gaussian((count, self._flipped.shape[step]), self._generator, sketch)
            sketches[bond] = sketch = normalize_rows(self._step(step, sketch, vectors))
        return sketches

    def _step(self, step: int, sketch: Tensor, vectors: Tensor) -> Tensor:
        """Contract one more core, pairing row s of `sketch` with row s of `vectors`."""
        if step == 0:
            return self._flipped.unfold(0, sketch[:1]).project(vectors.T[None])
        size = max(1, _CHUNK_ENTRIES // (vectors.shape[1] * self._flipped.ranks[step + 1]))
        chunks = [
            self._flipped.unfold(step, left).paired(own)
            for left, own in zip(sketch.split(size), vectors.split(size), strict=True)
        ]
        return torch.cat(chunks)
