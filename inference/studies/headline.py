"""The paper's results beside ours.

Each row comes from the page that it links to, which gives the method. A study whose page is missing is run first.
This table also replaces the one in the README.
"""

import json
import re
from pathlib import Path

import pandas as pd

from inference.study import Study, markdown_table
from neulvm_ppl.runtime.files import atomic

SOURCES = ("cluster_recovery", "winner_take_all", "mismatch", "pulses")
_README_TABLE = re.compile(r"^\| result \| the paper \|.*?(?=\n\n)", re.MULTILINE | re.DOTALL)


def _rows(pages: Path, link_to: str = "") -> list[dict[str, str]]:
    return [
        row | {"result": f"[{row['result']}]({link_to}{name}.md)"}
        for name in SOURCES
        for row in json.loads((pages / f"{name}.json").read_text())["headline"]
    ]


def current_readme(root: Path) -> str:
    """The README of the checkout in ``root``, with the table that its pages give."""
    table = markdown_table(pd.DataFrame(_rows(root / "inference/results", "inference/results/")))
    return _README_TABLE.sub(lambda _: table, (root / "README.md").read_text(encoding="utf-8"))


def run(study: Study) -> None:
    for name in SOURCES:
        if not (study.out / f"{name}.json").exists():
            Study(name, study.quick, study.cache, study.out).carry_out()
    study.table("Results", _rows(study.out))
    if study.out.resolve().match("inference/results"):
        root = study.out.resolve().parents[1]
        text = current_readme(root)
        with atomic(root / "README.md", overwrite=True) as draft:
            draft.write_text(text, encoding="utf-8")
