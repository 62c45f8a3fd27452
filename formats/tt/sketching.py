"""Random sketches of the modes to the right of each bond of a train."""

import torch
from torch import Tensor

from torchlr.formats.ranges import Sketches, check_rank, normalize_rows
from torchlr.formats.tt.trains import Train
from torchlr.linalg.arrays import gaussian
from torchlr.linalg.scaling import normalize


class TrainSketches(Sketches):
    def __init__(self, train: Train, generator: torch.Generator) -> None:
        super().__init__()
        self._flipped, self._generator, self._order = train.flipped(), generator, len(train.shape)
        self.tests, test = {}, train.end
        for step, bond in enumerate(range(self._order - 1, 0, -1)):
            sizes = (len(test), train.shape[bond], check_rank(self._order))
            core = gaussian(sizes, generator, test)
            self.tests[bond] = test = normalize(self._flipped.unfold(step, test).project(core))[0]

    def draw(self, edge: int, count: int) -> dict[int, Tensor]:
        sketches, sketch = {}, self._flipped.start.expand(count, -1)
        for step, bond in enumerate(range(self._order - 1, edge - 1, -1)):
            array = self._flipped.unfold(step, sketch).dense()  # count × n × R
            vectors = gaussian((count, 1, array.shape[1]), self._generator, array)
            sketches[bond] = sketch = normalize_rows((vectors @ array)[:, 0])
        return sketches
