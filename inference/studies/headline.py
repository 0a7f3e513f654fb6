"""The paper's results beside ours.

Each row comes from the page that it links to, which gives the method. A study whose page is missing is run first.
"""

import json

from inference.study import Study

SOURCES = ("cluster_recovery", "winner_take_all", "mismatch", "pulses")


def run(study: Study) -> None:
    rows = []
    for name in SOURCES:
        cases = study.out / f"{name}.json"
        if not cases.exists():
            Study(name, study.quick, study.cache, study.out).carry_out()
        rows += [row | {"result": f"[{row['result']}]({name}.md)"} for row in json.loads(cases.read_text())["headline"]]
    study.table("Results", rows)
