"""Dimension trees. Nothing here recurses, since a tree may be as deep as it has modes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from torchlr import checks

Source = TypeVar("Source")


@dataclass(frozen=True)
class Tree:
    """A dimension tree. The leaves come first, and the other nodes follow in postorder, so the root
    is the last.

    Attributes:
        order: the number of modes. Nodes 0 to `order` − 1 are their leaves.
        inner: the children of each other node.
    """

    order: int
    inner: tuple[tuple[int, ...], ...]

    @property
    def root(self) -> int:
        """The last node."""
        return self.order + len(self.inner) - 1

    @cached_property
    def children(self) -> tuple[tuple[int, ...], ...]:
        """Those of each node."""
        return ((),) * self.order + self.inner

    @cached_property
    def parents(self) -> dict[int, int]:
        """That of each node but the root."""
        return {child: node for node, below in enumerate(self.children) for child in below}

    @cached_property
    def postorder(self) -> list[int]:
        """All nodes, each after those below it, from left to right."""
        return [node for node, entering in self.walk() if not entering]

    @property
    def leaves(self) -> list[int]:
        """The modes, from left to right."""
        return [node for node in self.postorder if node < self.order]

    @property
    def binary(self) -> bool:
        """Whether all inner nodes have two children, as in HT."""
        return all(len(below) == 2 for below in self.inner)

    @property
    def is_star(self) -> bool:
        """Whether one node holds all modes, as in Tucker."""
        return len(self.inner) == 1

    @property
    def arity(self) -> int:
        """The most children of any node."""
        return max(map(len, self.children))

    def walk(self) -> Iterator[tuple[int, bool]]:
        """Walk the tree depth first.

        Returns:
            Each node with True as it is entered, and with False as it is left.
        """
        stack = [(self.root, True)]
        while stack:
            node, entering = stack.pop()
            yield node, entering
            if entering:
                stack.append((node, False))
                stack += [(child, True) for child in reversed(self.children[node])]

    def path(self, node: int) -> list[int]:
        """Find the way to a node.

        Args:
            node: its number.

        Returns:
            The nodes from the root down to it.
        """
        nodes = [node]
        while nodes[-1] != self.root:
            nodes.append(self.parents[nodes[-1]])
        return nodes[::-1]

    def other_modes(self, modes: Sequence[int]) -> list[int]:
        """Complement a set of modes.

        Args:
            modes: those to leave out.

        Returns:
            All others, in ascending order.
        """
        return sorted(set(range(self.order)) - set(modes))

    def nested(self) -> Any:
        """Write the tree as users give it.

        Returns:
            Nested tuples of modes.
        """
        found: list[Any] = list(range(self.order))
        for below in self.inner:
            found.append(tuple(found[child] for child in below))
        return found[-1]

    def renumbered(self, modes: Sequence[int]) -> "Tree":
        """Renumber the leaves.

        Args:
            modes: the old number of each.

        Returns:
            The tree whose leaf k is this one's leaf `modes[k]`.
        """
        new = {old: k for k, old in enumerate(modes)}
        return Tree(self.order, tuple(tuple(new.get(c, c) for c in below) for below in self.inner))

    def restricted(self, modes: Sequence[int]) -> "Tree":
        """Keep only some modes.

        Args:
            modes: those to keep.

        Returns:
            Their tree as it hangs from the other modes, numbered as they are listed.
        """
        numbers = {mode: k for k, mode in enumerate(modes)}
        start = next((mode for mode in range(self.order) if mode not in numbers), self.root)

        def onward(step: tuple[int, int | None]) -> list[tuple[int, int | None]]:
            node, previous = step
            around = (*self.children[node], self.parents.get(node))
            return [(other, node) for other in around if other not in (previous, None)]

        first: tuple[int, int | None] = (start, None)
        return grow(first, onward, lambda step: numbers.get(step[0]))[0]

    def joined(self, other: "Tree") -> "Tree":
        """Join two trees under a new root.

        Args:
            other: the second, whose modes come last.

        Returns:
            The joint `Tree`.
        """
        order = self.order + other.order

        def mine(node: int) -> int:
            return node if node < self.order else node + other.order

        def theirs(node: int) -> int:
            return node + (self.order if node < other.order else self.root + 1)

        inner = [tuple(map(mine, below)) for below in self.inner]
        inner += [tuple(map(theirs, below)) for below in other.inner]
        return Tree(order, (*inner, (mine(self.root), theirs(other.root))))


def grow(
    root: Source, below: Callable[[Source], Sequence[Source]], mode: Callable[[Source], int | None]
) -> tuple[Tree, list[Source]]:
    """The tree that `below` describes, and the source of each of its inner nodes.

    A source is a leaf if it has a `mode`. Sources with nothing below them are left out, and so
    are those with a single child.
    """
    inner: list[list[int]] = []
    sources = []
    order = 0
    found: list[int] = []  # Finished subtrees: a mode, or the complement of an index into `inner`.
    # A source comes up twice: with None, and after its children with the length that `found` had.
    stack: list[tuple[Source, int | None]] = [(root, None)]
    while stack:
        source, before = stack.pop()
        if before is not None:
            if len(found) - before > 1:
                inner.append(found[before:])
                sources.append(source)
                found[before:] = [-len(inner)]
        elif (leaf := mode(source)) is not None:
            found.append(leaf)
            order += 1
        else:
            stack.append((source, len(found)))
            stack += [(child, None) for child in reversed(below(source))]
    numbered = (tuple(c if c >= 0 else order + ~c for c in nodes) for nodes in inner)
    return Tree(order, tuple(numbered)), sources


def balanced(order: int) -> Tree:
    """Make the binary tree that halves the modes again and again.

    Args:
        order: the number of modes.

    Returns:
        The `Tree`.
    """

    def halves(modes: range) -> list[range]:
        middle = (len(modes) + 1) // 2
        return [modes[:middle], modes[middle:]]

    return grow(range(order), halves, lambda modes: modes[0] if len(modes) == 1 else None)[0]


def linear(order: int) -> Tree:
    return Tree(order, tuple((order + k - 2 if k > 1 else 0, k) for k in range(1, order)))


def star(order: int) -> Tree:
    return Tree(order, (tuple(range(order)),))


def binarized(tree: Tree) -> tuple[Tree, list[int]]:
    """The tree in which each node takes in its children one at a time, from left to right, and
    the place there of each old node."""

    def halves(source: tuple[int, int]) -> list[tuple[int, int]]:
        node, count = source  # A node with only its first `count` children.
        *others, last = tree.children[node][:count]
        first = (node, count - 1) if count > 2 else whole(others[0])
        return [first, whole(last)]

    def whole(node: int) -> tuple[int, int]:
        return node, len(tree.children[node])

    binary, sources = grow(whole(tree.root), halves, lambda s: s[0] if not s[1] else None)
    places = {source: k for k, source in enumerate(sources, start=tree.order)}
    return binary, [places.get(whole(node), node) for node in range(tree.root + 1)]


PRESETS: Mapping[str, Callable[[int], Tree]] = {"balanced": balanced, "linear": linear}


def as_tree(name: str, value: Any, order: int, *, auto: bool = False, binary: bool = True) -> Tree:
    """Check a user's tree: the name of a preset, or nested tuples of modes. `auto` tells that the
    caller takes "auto" too."""
    if isinstance(value, str):
        if value not in PRESETS:
            raise ValueError(
                checks.unknown(name, value, [*PRESETS, "auto"] if auto else PRESETS)
                + ", or nested pairs of modes"
            )
        return PRESETS[value](order)
    seen: set[int] = set()
    pairs = 0

    def pair(item: Any) -> Sequence[Any]:
        nonlocal pairs
        if binary and len(item) != 2:
            raise ValueError(f"{name} must be binary, but a node has {len(item)} children")
        pairs += 1
        if pairs > (2 if binary else 64) * order:
            raise ValueError(f"{name} has more nodes than a tree of {order} modes")
        return list(item)

    def mode(item: Any) -> int | None:
        if isinstance(item, list | tuple):
            return None
        found = checks.mode(f"a leaf of {name}", item, order)
        if found in seen:
            raise ValueError(f"{name} has mode {found} twice")
        seen.add(found)
        return found

    tree = grow(value, pair, mode)[0]
    if missing := sorted(set(range(order)) - seen):
        raise ValueError(f"{name} lacks the modes {missing}")
    return tree
