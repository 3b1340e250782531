"""Wraps a report's blocks in one file, with the dashboard's drawing code inside."""

import base64
import hashlib
import json
import posixpath
import re
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import Any

Block = dict[str, Any]
"""One card of a report. Its `kind` names the function in static/report/blocks.js that draws it."""

_ENTRY = "report/main.js"
_STYLES = ("vendor/uplot/uPlot.min.css", "draw/draw.css", "report/report.css")
_IMPORT = re.compile(r'^((?:import|export|}) .*")(\.[^"]+)(";)$', re.MULTILINE)


def page(summary: dict[str, Any], blocks: Iterable[Block | None]) -> str:
    title = escape(summary["title"])
    notes = [{"kind": "notes", "title": "Notes", "items": summary["notes"]}] if summary.get("notes") else []
    content = {"origin": summary.get("origin"), "blocks": [*filter(None, blocks), *notes]}
    # With no "<" in it, no name can end the element that holds it.
    data = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    modules = {name: _data_url("text/javascript", source) for name, source in _modules(_ENTRY, {}).items()}
    imports, start = json.dumps({"imports": modules}), f'import "{_ENTRY}";'
    style = "".join(map(_asset, _STYLES))
    policy = f"default-src 'none'; img-src data:; style-src {_hash(style)}; "
    policy += f"script-src data: {_hash(imports)} {_hash(start)}"
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{title}</title>
<link rel="icon" href="{_data_url("image/svg+xml", _asset("icon.svg"))}">
<style>{style}</style>
<header><div class="masthead"><b>adhocsim</b><h1>{title}</h1></div><span>seed {summary["seed"]}</span></header>
<noscript>This report needs JavaScript. Its figures are also in summary.json.</noscript>
<main></main>
<script type="application/json" id="content">{data}</script>
<script type="importmap">{imports}</script>
<script type="module">{start}</script>
<!-- The charts are drawn by uPlot.

{_asset("vendor/uplot/LICENSE.txt")}
-->
</html>
"""


def _modules(name: str, found: dict[str, str]) -> dict[str, str]:
    """Add a module and all that it imports. A data URL has no folder, so imports are rewritten to full names."""

    def resolve(match: re.Match[str]) -> str:
        imported = posixpath.normpath(posixpath.join(posixpath.dirname(name), match[2]))
        if imported not in found:
            _modules(imported, found)
        return match[1] + imported + match[3]

    found[name] = _IMPORT.sub(resolve, _asset(name))
    return found


def _asset(name: str) -> str:
    return (files("adhocsim.web") / "static" / name).read_text(encoding="utf-8")


def _data_url(media_type: str, text: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(text.encode()).decode()}"


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
