"""Turns docstrings into Markdown for the API reference. ``mkdocs.yml`` loads it."""

import re
from typing import Any

import griffe

EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)


class AsMarkdown(griffe.Extension):
    """Fences each example, whose prompt Markdown would take for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            fenced = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = fenced.replace("::\n", ":\n")
