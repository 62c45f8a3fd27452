"""A format on a tree of three children to a node."""

import itertools

import torchlr as lr


class Ternary(lr.TreeTensor):
    """The modes are cut into thirds, again and again. Nine of them have the tree
    ((0, 1, 2), (3, 4, 5), (6, 7, 8)).

    The base class does all arithmetic on that tree, and AMEn and the default cross sweep over it.
    """

    @classmethod
    def _dimension_tree(cls, order):
        return _thirds(range(order))


def _thirds(modes):
    if len(modes) <= 3:
        return tuple(modes)
    cuts = [len(modes) * k // 3 for k in range(4)]
    return tuple(_thirds(modes[start:end]) for start, end in itertools.pairwise(cuts))
