"""Phonetic decision trees."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.codec import Codec, Sink
from kaldi_bayes.io.source import Source, unexpected
from kaldi_bayes.io.transition_models import MAX_PHONE

_PDF_CLASS = -1  # The key that asks about the pdf-class rather than a position.
_MAX_CONTEXT_WIDTH = 64
_BRACKETS = {"SE": "{}", "TE": "()"}


@dataclass(frozen=True)
class TreeNode:
    """A split ("SE"), a table ("TE"), a leaf ("CE") or a gap in a table ("NULL")."""

    kind: str
    value: int = 0  # A leaf's pdf, or the key that a split or table asks about.
    yes: frozenset[int] = frozenset()  # The answers that lead to a split's first child.
    children: list[int] = field(default_factory=list)

    def follow(self, answer: int) -> int | None:
        """Return the child for one answer, if there is one."""
        if self.kind == "SE":
            return self.children[answer not in self.yes]
        return self.children[answer] if 0 <= answer < len(self.children) else None


@dataclass(frozen=True)
class Tree:
    """Maps a phone in context and a pdf-class to a pdf. Phone 0 stands for no neighbour."""

    context_width: int
    central_position: int
    nodes: tuple[TreeNode, ...] = field(repr=False)  # The root is first.

    def pdf(self, context_phones: Sequence[int], pdf_class: int) -> int:
        """Return the pdf for a window of `context_width` phones."""
        if len(context_phones) != self.context_width:
            raise InputError(f"the tree takes {self.context_width} phones of context")
        answers = [*context_phones, pdf_class]  # The pdf-class's key, -1, indexes the last.
        node = self.nodes[0]
        while node.kind != "CE":
            child = node.follow(answers[node.value])
            if child is None:
                raise InputError(
                    f"the tree has no pdf for phones {list(context_phones)}, pdf-class {pdf_class}"
                )
            node = self.nodes[child]
        return node.value


def _read_node(source: Source, width: int) -> tuple[TreeNode, int]:
    """Read a node up to its first child, and return how many children follow."""
    token = source.token()
    if token == b"NULL":
        return TreeNode("NULL"), 0
    if token == b"CE":
        return TreeNode("CE", source.count()), 0
    if token not in (b"SE", b"TE"):
        raise unexpected("a node of a tree", token)
    kind, key = token.decode(), source.integer()
    yes = frozenset(source.int_list().tolist() if kind == "SE" else ())
    size = 2 if kind == "SE" else source.count()
    if not _PDF_CLASS <= key < width:
        raise InputError(f"the tree asks about position {key} in a context of {width} phones")
    if size > MAX_PHONE + 1 or not all(0 <= answer <= MAX_PHONE for answer in yes):
        raise InputError(f"the tree asks about a phone outside 0 to {MAX_PHONE}")
    source.expect(_BRACKETS[kind][0])
    return TreeNode(kind, key, yes), size


def _read_tree(source: Source) -> Tree:
    source.expect("ContextDependency")
    width, centre = source.integer(), source.integer()
    if not 0 <= centre < width <= _MAX_CONTEXT_WIDTH:
        raise InputError(f"a tree cannot have context width {width} and central position {centre}")
    source.expect("ToPdf")
    nodes: list[TreeNode] = []
    unfinished: list[tuple[TreeNode, int]] = []  # Not recursion: trees can be very deep.
    while unfinished or not nodes:
        if unfinished:
            unfinished[-1][0].children.append(len(nodes))
        node, size = _read_node(source, width)
        nodes.append(node)
        if node.kind in _BRACKETS:
            unfinished.append((node, size))
        while unfinished and len(unfinished[-1][0].children) == unfinished[-1][1]:
            source.expect(_BRACKETS[unfinished.pop()[0].kind][1])
    source.expect("EndContextDependency")
    return Tree(width, centre, tuple(nodes))


def _write_tree(sink: Sink, tree: Tree) -> None:
    sink.token("ContextDependency")
    sink.integer(tree.context_width)
    sink.integer(tree.central_position)
    sink.token("ToPdf")
    stack: list[int | str] = ["EndContextDependency", 0]
    while stack:
        item = stack.pop()
        if isinstance(item, str):
            sink.token(item)
            sink.newline()
            continue
        node = tree.nodes[item]
        sink.token(node.kind)
        if node.kind != "NULL":
            sink.integer(node.value)
        if node.kind == "SE":
            sink.int_list(np.array(sorted(node.yes), np.int32))
        elif node.kind == "TE":
            sink.integer(len(node.children), signed=False)
        if brackets := _BRACKETS.get(node.kind):
            sink.token(brackets[0])
            stack += [brackets[1], *reversed(node.children)]


TREE: Codec[Tree] = Codec("tree", _read_tree, _write_tree)
