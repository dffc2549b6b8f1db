"""The pages' templates, which escape all text, and how they write numbers."""

import math
from pathlib import Path
from typing import Any

import jinja2

from ccast.files import atomic
from sim.report.figures import shortened


def write_html(path: Path, package: str, name: str, **values: Any) -> None:
    """Fill that package's template. It may include the files of this folder too."""
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(each, ".") for each in (package, "sim.report")])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"number": _number, "percent": _percent, "shortened": shortened}
    html = environment.get_template(name).render(values)
    with atomic(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace", newline="\n")


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}" if value else "0"


def _percent(value: float, form: str = ".1%") -> str:
    return format(value, form).replace("-", "−") if math.isfinite(value) else "–"
