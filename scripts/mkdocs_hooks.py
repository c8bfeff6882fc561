"""What MkDocs does beyond plain Markdown, so that the pages themselves need no syntax of its own."""

import json
import logging
import re
from typing import Any

_NOTE = re.compile(r"^<!--.*?-->\n", re.DOTALL | re.MULTILINE)
_ENTRY = re.compile(r"^\| `((?:sb|sigbilinear)\.[\w.]+)` \|", re.MULTILINE)

# The sources are read and not run, so a function that has its module's name would be taken for the module.
_DEFINITIONS = {"sb.gramians": "sigbilinear.reduction.gramians.gramians"}
_NO_MEMBERS = {"members": False, "inherited_members": False, "merge_init_into_class": False}
_OPTIONS = {
    "Balancing": {"merge_init_into_class": False},  # only `balance` makes one
    "Identified": {"merge_init_into_class": False},
    "IdentifiedSystem": _NO_MEMBERS,  # `Identified` stands above these two, with their methods
    "IdentifiedFeedbackSystem": _NO_MEMBERS,
}


def on_config(config: Any) -> None:
    """--quiet drops warnings before --strict can count them, so a strict build lets them through again."""
    logger = logging.getLogger("mkdocs")
    if config.strict and not logger.isEnabledFor(logging.WARNING):
        logger.setLevel(logging.WARNING)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Drop the notes for the examples' test, and give each name in a reference page's table its docstring."""
    markdown = _NOTE.sub("", markdown)
    if not page.file.src_uri.startswith("reference/"):
        return markdown
    for name in _ENTRY.findall(markdown):
        path, short = _DEFINITIONS.get(name, name.replace("sb.", "sigbilinear.", 1)), name.rpartition(".")[2]
        options = {"heading": name, "toc_label": short, **_OPTIONS.get(short, {})}
        markdown = markdown.replace(f"\n| `{name}` |", f"\n| [`{short}`](#{path}) |")
        markdown += f"\n::: {path}\n    options: {json.dumps(options)}\n"
    return markdown
