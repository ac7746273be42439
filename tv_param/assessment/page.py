"""The HTML of an assessment. It has no script and loads nothing, and all text is escaped."""

import html
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence

from tv_param.assessment.evidence import Evidence
from tv_param.assessment.pictures import Panel
from tv_param.text import printable

_LONGEST_TEXT = 600
_STYLE = """
.tv-param {font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; padding: 1em}
.tv-param h2 {margin-top: 1.6em; border-top: 1px solid #ccc; padding-top: .8em}
.tv-param h2, .tv-param li, .tv-param td {overflow-wrap: anywhere}
.tv-param p, .tv-param ul {max-width: 60em}
.tv-param .row {display: flex; flex-wrap: wrap; gap: 10px; margin: 10px 0}
.tv-param figure {margin: 0; width: min-content}
.tv-param img {display: block; image-rendering: pixelated; max-width: none; min-width: 100%}
.tv-param figcaption {font-size: 13px; color: #555; min-width: 12em}
.tv-param table {border-collapse: collapse; margin: 10px 0}
.tv-param th, .tv-param td {padding: 2px 12px; text-align: left; border-bottom: 1px solid #ddd}
.tv-param .findings li {color: #a23b00}
"""
_NO_FINDINGS = (
    "No lost object, blur or pattern was found in what was removed. Content that is fainter than "
    "the noise, or that looks just like it, cannot be found this way."
)


def document(body: str) -> str:
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>What was removed</title></head><body>{body}</body></html>\n"
    )


def summary(
    findings: Sequence[str], settings: Mapping[str, str], count: int, sections: Sequence[str]
) -> str:
    parts = [f'<div class="tv-param"><style>{_STYLE}</style><h1>What was removed</h1>']
    parts.append(_findings(findings) if count or findings else "<p>No image was assessed.</p>")
    if count > len(sections):
        parts.append(f"<p>Of {count} images, the {len(sections)} most doubtful are shown.</p>")
    parts += [*sections, "<h2>Settings</h2>", _table(settings.items()), "</div>"]
    return "\n".join(parts)


def section(
    name: str,
    findings: Sequence[str],
    rows: Sequence[Sequence[Panel]],
    evidence: Evidence,
    facts: Mapping[str, str],
) -> str:
    """One image's part. An image without a name is the only one."""
    parts = [f"<h2>{_text(name)}</h2>", _findings(findings)] if name else []
    parts += [f'<div class="row">{"".join(map(_figure, row))}</div>' for row in rows]
    if len(evidence.objects):
        parts.append("<p>The orange circles mark the clearest of the lost objects.</p>")
    parts.append(
        "<p>The noise that was removed, as a standard deviation in the stored numbers. "
        "White noise has the same level in detail of every size.</p>"
    )
    scales = [
        ["Detail of", "1 pixel", "2 pixels", "4 pixels", "8 pixels"],
        ["Removed", *(f"{x:.3g}" for x in evidence.by_scale)],
    ]
    shades = [
        ["At a brightness of", *(f"{shade:.4g}" for shade, _ in evidence.by_shade)],
        ["Removed", *(f"{size:.3g}" for _, size in evidence.by_shade)],
    ]
    totals = {
        "Removed in all": f"{evidence.removed:.3g}",
        "White noise in the input, at most": f"{evidence.noise:.3g}",
        "Change of the mean": f"{evidence.shift:+.2g}",
    }
    return "\n".join(
        [*parts, _table(scales), _table(shades), _table((totals | dict(facts)).items())]
    )


def _findings(findings: Sequence[str]) -> str:
    items = "".join(f"<li>{_text(x)}</li>" for x in findings)
    return f'<ul class="findings">{items}</ul>' if findings else f"<p>{_NO_FINDINGS}</p>"


def _figure(panel: Panel) -> str:
    source = f"data:{panel.media_type};base64,{b64encode(panel.content).decode()}"
    caption = _text(panel.caption)
    return (
        f'<figure><div style="width: {panel.width}px"><img src="{source}" alt="{caption}" '
        f'width="{panel.width}"></div><figcaption>{caption}</figcaption></figure>'
    )


def _table(rows: Iterable[Sequence[str]]) -> str:
    lines = (
        f"<tr><th>{_text(head)}</th>{''.join(f'<td>{_text(x)}</td>' for x in cells)}</tr>"
        for head, *cells in rows
    )
    return f"<table>{''.join(lines)}</table>"


def _text(text: str) -> str:
    return html.escape(printable(text)[:_LONGEST_TEXT])
