"""The rules of ``docs/architecture.md``."""

import ast
import re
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
    *("inference", "grouping", "analysis", "plots", "scaffolding", "many_animals", "cli"),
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


def documented_functions(path):
    """Each open function of a file, with the arguments that hold plain numbers or arrays."""
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            arguments = node.args.args + node.args.kwonlyargs
            arrays = [one.arg for one in arguments if re.search("Array|ndarray|Numeric", ast.unparse(one.annotation))]
            yield node.name, ast.get_docstring(node) or "", arrays


def test_what_another_folder_imports_names_its_arrays_in_its_docstring():
    unexplained = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.ImportFrom) or not node.module.startswith("neulvm_ppl."):
                continue
            source = PACKAGE.joinpath(*node.module.split(".")[1:]).with_suffix(".py")
            if source.exists() and source.relative_to(PACKAGE).parts[0] != path.relative_to(PACKAGE).parts[0]:
                imported = {alias.name for alias in node.names}
                for name, text, arrays in documented_functions(source):
                    if name in imported and not (text and all(array in text for array in arrays)):
                        unexplained.add(f"{node.module}.{name}")
    assert not unexplained
