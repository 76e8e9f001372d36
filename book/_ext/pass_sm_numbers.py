"""Sphinx extension: captions and links from plain Markdown, which reads well in JupyterLab too."""

import re
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx

TAG = re.compile(r"\\tag\{(\w+\.\d+)\}")
CAPTION = re.compile(r"Figure (\w+\.\d+)\. ")
MENTION = re.compile(r"\((?P<equation>\w+\.\d+)\)|Figure (?P<figure>\w+\.\d+)")
DEFINITIONS = {"equation": TAG, "figure": re.compile(r"\*\*Figure (\w+\.\d+)\.\*\*")}


def format_anchor(kind: str, number: str) -> str:
    return f"{kind}-{number.replace('.', '-')}"


def format_heading_anchor(title: str) -> str:
    """Return JupyterLab's anchor for `title`, so that a link works there and on the page."""
    return title.replace(" ", "-")


def find_target_pages(book_directory: Path) -> dict[str, str]:
    """Map the anchor of every numbered equation and figure to its page."""
    return {
        format_anchor(kind, number): path.stem
        for path in sorted(book_directory.glob("*.ipynb"))
        for kind, definition in DEFINITIONS.items()
        for number in definition.findall(path.read_text(encoding="utf-8"))
    }


def mark_targets(app: Sphinx, tree: nodes.document) -> None:
    """Add anchors to numbered equations and figures, and use each caption as alt text."""
    image = None
    for node in tree.findall(nodes.Element):
        if isinstance(node, nodes.math_block):
            tag_match = TAG.search(node.astext())
            if tag_match:
                node["ids"].append(format_anchor("equation", tag_match[1]))
        elif isinstance(node, nodes.image):
            image = node
        elif isinstance(node, nodes.paragraph):
            caption_match = CAPTION.match(node.astext())
            if not caption_match:
                continue
            node["classes"].append("figure-caption")
            if image is not None:  # its cell may have failed, which is reported
                image["ids"].append(format_anchor("figure", caption_match[1]))
                image["alt"] = node.astext()
                image = None


def link_mentions(app: Sphinx, tree: nodes.document) -> None:
    """Replace each mention of a numbered equation or figure with a link to it."""
    pages = find_target_pages(Path(__file__).parents[1])
    for text in list(tree.findall(nodes.Text)):
        if not isinstance(text.parent, nodes.paragraph):
            continue
        parts = []
        previous_end = 0
        for mention in MENTION.finditer(text):
            anchor_id = format_anchor(mention.lastgroup, mention[mention.lastgroup])
            if anchor_id not in pages:  # ordinary text, such as "(92.6)"
                continue
            target = f"{pages[anchor_id]}.html#{anchor_id}"
            link = nodes.reference("", mention[0], refuri=target, internal=True)
            parts += [nodes.Text(text[previous_end : mention.start()]), link]
            previous_end = mention.end()
        if parts:
            text.parent.replace(text, [*parts, nodes.Text(text[previous_end:])])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", mark_targets)
    app.connect("doctree-read", link_mentions)
    return {"parallel_read_safe": True}
