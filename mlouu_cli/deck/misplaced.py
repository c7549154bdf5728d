"""Saying why a word has no place in its block."""

from __future__ import annotations

from mlouu_cli.deck.keywords import BLOCKS, Keyword, block_keyword, unsupported
from mlouu_cli.deck.placement import OpenBlock
from mlouu_cli.deck.wording import closest, listed, quoted


def refusal(block: OpenBlock, word: str) -> tuple[str, str] | None:
    """The message and the advice for one of Dakota's keywords that is not supported."""
    advice = unsupported(block.root.name).advice
    names = [word] if word in advice else [name for name in advice if name.startswith(word)]
    if not names or (word not in advice and (len(word) < 4 or _is_known(block, word))):
        return None
    return f"{min(names, key=len)} is a Dakota keyword that is not supported", advice[names[0]]


def is_dakota_word(block: OpenBlock, word: str) -> bool:
    """Whether `word` is, or abbreviates, anything that Dakota could take here."""
    others = () if block.open_choice else unsupported(block.root.name).options
    return any(name.startswith(word) for name in (*block.root.keyword.index, *others))


def likely_keyword(block: OpenBlock, word: str) -> str | None:
    """The name of a block, or of a keyword that has a place, which `word` may misspell."""
    if _is_known(block, word) or _blocks_with(word):
        return None
    index = block.root.keyword.index
    near = closest(word, (*index, *BLOCKS, *unsupported(block.root.name).advice))
    if near in BLOCKS or (near in index and (block.meanings(near) or block.late_meanings(near))):
        return near
    return closest(word, _nearby(block), 0.8)


def explain(block: OpenBlock, word: str) -> tuple[str, str]:
    """The message and the fix for a word that is neither placed nor refused."""
    root = block.root
    index = root.keyword.index
    if keywords := index.get(word):
        return _wrong_parent(block, word, keywords)
    if word in unsupported(root.name).options:
        kind = next((n.name for n in root.children.values() if n.keyword.group == root.name), None)
        owner = f"is not an option of {kind}; it " if kind else ""
        fix = f"`mlouu help {kind or root.name}` lists what it takes."
        return f"{word} {owner}belongs to a part of Dakota that is not supported", fix
    if blocks := _blocks_with(word):
        return f"{word} belongs in the {listed(blocks)} block, not in {root.name}", ""
    cut = [keyword for name in index if name.startswith(word) for keyword in index[name]]
    if len({keyword.name for keyword in cut}) == 1:
        return _wrong_parent(block, cut[0].name, cut)
    if cut:
        return ambiguity(word, cut)
    near = closest(word, (*index, *unsupported(root.name).advice))
    near = near or closest(word, _nearby(block), 0.6)
    fix = f"Did you mean {near}?" if near else f"`mlouu help {root.name}` lists its keywords."
    return unknown(block, word), fix


def unknown(block: OpenBlock, word: str) -> str:
    return f"unknown keyword {quoted(word)} in the {block.root.name} block"


def ambiguity(word: str, keywords: list[Keyword]) -> tuple[str, str]:
    names = list(dict.fromkeys(keyword.name for keyword in keywords))
    if len(names) > 1:
        return f"{quoted(word)} is ambiguous: it may mean {listed(names)}", "Write more of it."
    return _orphan(names[0], keywords)


def _wrong_parent(block: OpenBlock, word: str, keywords: list[Keyword]) -> tuple[str, str]:
    rival = block.rival(keywords[0])
    orphans = [keyword for keyword in keywords if block.rival(keyword) is None]
    if rival is None or orphans:
        return _orphan(word, orphans)
    depth = len(rival.keyword.lineage) - 1
    owners = dict.fromkeys(k.lineage[min(depth, len(k.lineage) - 1)].name for k in keywords)
    near = closest(word, (keyword.name for keyword in rival.keyword.descendants()), 0.65)
    fix = f"Did you mean {near}?" if near else f"`mlouu help {rival.name}` lists what it takes."
    return f"{word} is not an option of {rival.name}; it belongs to {listed(owners)}", fix


def _orphan(word: str, keywords: list[Keyword]) -> tuple[str, str]:
    parents = dict.fromkeys(keyword.lineage[-2].name for keyword in keywords)
    return f"{word} belongs to {listed(parents)}, which this block does not have", ""


def _nearby(block: OpenBlock) -> list[str]:
    """The keywords whose parents are given."""
    return [name for parent in block.nodes for name in parent.children]


def _is_known(block: OpenBlock, word: str) -> bool:
    return word in block.root.keyword.index or word in unsupported(block.root.name)


def _blocks_with(word: str) -> list[str]:
    return [name for name in BLOCKS if word in block_keyword(name).index]
