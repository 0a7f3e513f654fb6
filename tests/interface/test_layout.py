"""The rules of ``docs/architecture.md``."""

import ast
from pathlib import Path

import pytest

import neulvm_ppl as nl
from neulvm_ppl.network.table import OF_NEURONS, OF_SYNAPSES, TABLE

PACKAGE = Path(nl.__file__).parent
LAYERS = [
    *(
        "errors",
        "upgrade",
        "checks",
        "runtime",
        "recording",
        "io",
        "network",
        "models",
        "likelihood",
        "results",
        "simulation",
    ),
    *("inference", "grouping", "analysis", "plots", "scaffolding", "cli"),
]


def layers_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("neulvm_ppl"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_run_down_the_layers():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not own.startswith("__"):
            above = LAYERS[LAYERS.index(own) + 1 :]
            upward += [
                f"{path.relative_to(PACKAGE)} -> {other}" for other in layers_imported_by(path) if other in above
            ]
    assert not upward


@pytest.mark.parametrize("name", [*OF_NEURONS, *OF_SYNAPSES])
def test_the_manual_states_each_parameter_with_its_prior(name, pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "networks.md").read_text("utf-8")
    assert any(f"`{name}`" in line and TABLE[name].prior in line for line in manual.splitlines())


def test_optimisers_and_samplers_know_nothing_of_checkpoints_bars_or_deadlines():
    methods = [*PACKAGE.glob("inference/optimizers/*.py"), *PACKAGE.glob("inference/samplers/*.py")]
    assert methods
    for path in [*methods, PACKAGE / "inference/joint/baum_viterbi.py"]:
        used = {node.attr for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Attribute)}
        assert not used & {"runner", "stage", "until", "budget"}, path.name
