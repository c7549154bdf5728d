"""Finding the keyword that a word means, and its parent in the block."""

from __future__ import annotations

from collections.abc import Sequence

from mlouu_cli.deck.faults import Place
from mlouu_cli.deck.keywords import Keyword, unsupported
from mlouu_cli.deck.tree import Node


class OpenBlock:
    """A block that is being read.

    Order inside a block is loose. A word goes to the first of these parents that takes it:

    1. the last keyword or one of its ancestors, innermost first;
    2. any keyword given earlier, the latest first;
    3. once the block is read, a keyword given later;
    4. a parent that was left out, if only one will do and it needs no value.

    A whole name is tried in 1 and 2 before an abbreviation is.
    """

    def __init__(self, root: Node) -> None:
        self.root = root
        self.nodes: dict[Keyword, Node] = {root.keyword: root}
        """In the order in which they were last opened."""
        self._last = root.keyword

    @property
    def open_choice(self) -> Node | None:
        """The last keyword, if one of its options is to follow."""
        node = self.nodes[self._last]
        return node if self._last.type == "choice" and not node.faulty else None

    def meanings(self, word: str) -> list[Keyword]:
        """What `word` can mean by rules 1 and 2. Several: it is ambiguous."""
        whole = self.root.keyword.index.get(word, [])
        choice = [self._last] if self.open_choice else []
        if choice and (options := _under(choice, whole) or _under(choice, self._cut(word))):
            return options
        parents = [*reversed(self._last.lineage), *reversed(self.nodes)]
        if found := _under(parents, whole):
            return found
        # A whole name whose parent is still to come is not an abbreviation of something else.
        return [] if any(map(self._possible, whole)) else _under(parents, self._cut(word))

    def continues(self, word: str) -> bool:
        """Whether `word` abbreviates a keyword without values that rule 1 would place."""
        return any(not k.takes_values for k in _under(self._last.lineage, self._cut(word)))

    def late_meanings(self, word: str) -> list[Keyword]:
        """What `word` can mean by rules 3 and 4."""
        for keywords in (self.root.keyword.index.get(word, []), self._cut(word)):
            if found := _under(list(self.nodes), keywords):
                return found
            if found := [keyword for keyword in keywords if self._implied(keyword)]:
                return found
        return []

    def open(self, keyword: Keyword, place: Place) -> Node:
        """The node of `keyword`. It is added if need be, with the parents that were left out."""
        for link in keyword.lineage[1:]:
            if link not in self.nodes:
                assert link.parent is not None
                node = self.nodes[link] = Node(link, place, self.root.faults)
                self.nodes[link.parent].children[link.name] = node
        self.nodes[keyword] = self.nodes.pop(keyword)
        self._last = keyword
        return self.nodes[keyword]

    def rival(self, keyword: Keyword) -> Node | None:
        """The keyword given already that excludes this one or one of its parents."""
        for link in keyword.lineage[1:]:
            if link.group and link.parent in self.nodes and link not in self.nodes:
                for sibling in self.nodes[link.parent].children.values():
                    if sibling.keyword.group == link.group:
                        return sibling
        return None

    def _possible(self, keyword: Keyword) -> bool:
        return keyword.parent is not None and self.rival(keyword.parent) is None

    def _implied(self, keyword: Keyword) -> bool:
        """A method, or fork, says too much to be taken for granted; so does a value."""
        return self._possible(keyword) and not any(
            link.takes_values or link.group in self.root.keyword.requires
            for link in keyword.lineage[:-1]
            if link not in self.nodes
        )

    def _cut(self, word: str) -> list[Keyword]:
        """The keywords that `word` abbreviates, unless it means something else to Dakota."""
        index, others = self.root.keyword.index, unsupported(self.root.name)
        found = list(
            dict.fromkeys(k for name in index if name.startswith(word) for k in index[name])
        )
        if self.open_choice and any(k.parent is self._last for k in found):
            return found
        # The options of an unsupported keyword have a meaning of their own only beside it.
        if word in others.advice or (self.root.incomplete and word in others.options):
            return []
        dakotas = [keyword for keyword in found if not keyword.own]
        return dakotas if dakotas or any(name.startswith(word) for name in others.advice) else found


def _under(parents: Sequence[Keyword], keywords: Sequence[Keyword]) -> list[Keyword]:
    """Those of `keywords` below the first parent that has any."""
    for parent in parents:
        if found := [keyword for keyword in keywords if keyword.parent is parent]:
            return found
    return []
