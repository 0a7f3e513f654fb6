"""The paper's results beside ours.

Each row comes from the page that it links to, which gives the method. A study whose cases are missing is run first.
"""

import json
from pathlib import Path

from inference.pages import page_of
from inference.study import Study

SOURCES = ("cluster_recovery", "winner_take_all", "mismatch", "pulses")


def _rows(pages: Path) -> list[dict[str, str]]:
    return [
        row | {"result": f"[{row['result']}]({page_of(name)}.md)"}
        for name in SOURCES
        for row in json.loads((pages / f"cases/{name}.json").read_text())["headline"]
    ]


def run(study: Study) -> None:
    for name in SOURCES:
        if not (study.out / f"cases/{name}.json").exists():
            Study(name, study.quick, study.cache, study.out).carry_out()
    study.table("Results", _rows(study.out))
