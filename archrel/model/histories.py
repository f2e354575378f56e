"""Track the part of a run's history that can still affect it.

A key is a sequence of modules for which the model gives a row of transitions or a time. Only the longest
suffix of the history that is a prefix of some key matters, and the Aho-Corasick automaton over the keys
tracks that. Its size grows with the total length of the keys, and not exponentially with the model's order.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from archrel.model.flow import START_CODE, History

EMPTY = 0  # the root node, which is the empty history


class Histories:
    """The automaton. Its nodes are the single modules and the prefixes of the keys, numbered shortest first.

    For each node, `last` is its newest module, `parent` is the node without that module, and `suffix_link` is
    its longest proper suffix that is a node too. `nodes` gives the node of each key.
    """

    def __init__(self, keys: Iterable[History], modules: int) -> None:
        self._child: dict[tuple[int, int], int] = {}
        self.parent, self.last, self.suffix_link = [EMPTY], [START_CODE], [EMPTY]
        for module in range(START_CODE, modules):
            self._add(EMPTY, module)
        self.nodes: dict[History, int] = {}
        growing, depth = [(key, EMPTY) for key in keys], 0
        while growing:
            growing = [(key, self._add(node, key[depth])) for key, node in growing]
            depth += 1
            self.nodes.update((key, node) for key, node in growing if len(key) == depth)
            growing = [(key, node) for key, node in growing if len(key) > depth]

    def _add(self, node: int, module: int) -> int:
        if (node, module) not in self._child:
            self.suffix_link.append(EMPTY if node == EMPTY else self.step(self.suffix_link[node], module))
            self._child[node, module] = len(self.parent)
            self.parent.append(node)
            self.last.append(module)
        return self._child[node, module]

    def step(self, node: int, module: int) -> int:
        """Return the node that follows `node` when the run visits `module`."""
        while (node, module) not in self._child:
            node = self.suffix_link[node]
        return self._child[node, module]

    def longest(self, index_of: Mapping[History, int]) -> list[int]:
        """For each node, return the index of the longest of these keys that is a suffix of it, or -1."""
        exact = {self.nodes[key]: index for key, index in index_of.items()}
        indices = [-1]
        for node in range(1, len(self.parent)):
            indices.append(exact.get(node, indices[self.suffix_link[node]]))
        return indices

    def occurring(self, reached: Iterable[int]) -> set[int]:
        """The nodes that are a suffix of some reached node."""
        seen = {EMPTY}
        for node in reached:
            while node not in seen:
                seen.add(node)
                node = self.suffix_link[node]
        return seen

    def history(self, node: int) -> History:
        names = []
        while node != EMPTY:
            names.append(self.last[node])
            node = self.parent[node]
        return tuple(reversed(names))
