"""Run studies: ``python -m inference NAME... [--quick]``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from inference.pages import PAGES
from inference.study import Study, code_key

NAMES = [name for page in PAGES.values() for name in page.studies]
_HERE = Path(__file__).parent


def run(name: str, *, quick: bool = False, cache: Path = _HERE / "cache", out: Path | None = None) -> Study:
    cache = cache / f"{'quick' if quick else 'full'}-{code_key()}"
    study = Study(name, quick, cache, out or (cache / "pages" if quick else _HERE / "results"))
    print(study.carry_out())
    return study


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m inference", description="Run studies; they resume if stopped.")
    parser.add_argument("names", nargs="+", choices=[*NAMES, "all"], metavar="NAME", help=f"all, or {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="a small version, written to the cache")
    parser.add_argument("--cache", type=Path, default=_HERE / "cache", help="finished cases; delete it to start over")
    parser.add_argument("--out", type=Path, help="where the pages go (default: inference/results)")
    options = parser.parse_args(arguments)
    for name in NAMES if "all" in options.names else options.names:
        run(name, quick=options.quick, cache=options.cache, out=options.out)


if __name__ == "__main__":
    main()
