"""What a program loads and sets before any work, and the compiled code that the command keeps."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import neulvm_ppl as nl
from neulvm_ppl.cli import cache
from neulvm_ppl.inference import fitting, sampling


def python(script, *words, **options):
    return subprocess.run([sys.executable, "-c", script, *map(str, words)], capture_output=True, text=True, **options)


def test_help_and_inspect_do_not_load_jax(tmp_path):
    (tmp_path / "a.csv").write_text("unit,time\n1,0.1\n1,0.3\n")
    script = """
import contextlib, sys
from neulvm_ppl.cli import main
for words in (["--help"], ["fit", "--help"], ["inspect", sys.argv[1]]):
    with contextlib.suppress(SystemExit):
        main(words)
sys.exit(sorted({"jax", "numpyro", "arviz", "matplotlib"} & set(sys.modules)) or 0)
"""
    ran = python(script, tmp_path / "a.csv")
    assert (ran.returncode, ran.stderr) == (0, "")
    assert "--time-limit SECONDS" in ran.stdout and "winner-take-all" in ran.stdout and "2 spikes" in ran.stdout


def test_the_package_leaves_jax_alone_and_numpyro_whole_though_arviz_comes_between():
    script = """
import os, sys
before = dict(os.environ)
import neulvm_ppl as nl
assert "jax" not in sys.modules and os.environ == before
import arviz
from neulvm_ppl import *
import jax, numpyro
assert not jax._src.xla_bridge.backends_are_initialized()
print(numpyro.distributions.distribution.__name__)
"""
    ran = python(script)
    assert ran.stdout == "numpyro.distributions.distribution\n", ran.stderr


def test_every_public_name_exists():
    assert all(getattr(nl, name) is not None for name in nl.__all__) and {"fit", "plots"} <= set(dir(nl))
    assert not hasattr(nl, "fits")


@pytest.mark.parametrize("command", ["init", "simulate", "fit", "sample", "compare", "score", "report"])
def test_the_help_states_the_defaults_of_the_verb(neulvm, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "1000")
    text = re.sub(r"\n {3,}", " ", neulvm(command, "--help").out)
    stated = dict(re.findall(r"^  --([a-z-]+) .*\(default: ([a-z\d.]+)\)$", text, re.MULTILINE))
    arguments = inspect.signature(getattr(nl, command)).parameters
    assert stated and stated == {name: str(arguments[name.replace("-", "_")].default) for name in stated}
    if methods := {"fit": fitting.METHODS, "sample": sampling.METHODS}.get(command):
        assert f"{{{','.join(methods)}}}" in text


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    """The cache's folder for a user who has set nothing."""
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if not k.startswith("JAX_")})
    os.environ.update(HOME=str(tmp_path), XDG_CACHE_HOME=str(tmp_path / "cache"))
    return cache._own_folder()


def test_compiled_code_is_kept_and_a_damaged_entry_is_replaced_in_silence(own_folder):
    script = """
from neulvm_ppl.cli import commands, main
def report(**_):
    import jax
    print(jax.jit(lambda x: x + 1)(1))
commands.report = report
main(["report", "a.nc", "--out", "a.html"])
"""
    assert python(script, env=os.environ).stdout == "2\n"
    (entry,) = own_folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    ran = python(script, env=os.environ)
    assert (ran.stdout, ran.stderr) == ("2\n", "") and entry.stat().st_size > 100


def test_the_cache_drops_its_oldest_entries(own_folder, monkeypatch):
    own_folder.mkdir(parents=True)
    for age, name in enumerate(["new-cache", "recent-cache", "old-cache", "notes.txt"]):
        (own_folder / name).write_bytes(bytes(10))
        os.utime(own_folder / name, (1e9 - age, 1e9 - age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    cache.keep_compiled_code()
    assert sorted(os.listdir(own_folder)) == ["new-cache", "notes.txt", "recent-cache"]


def test_the_cache_yields_to_the_user_and_to_a_folder_that_cannot_be_written(own_folder):
    os.environ["JAX_COMPILATION_CACHE_DIR"] = "mine"
    cache.keep_compiled_code()
    assert os.environ.pop("JAX_COMPILATION_CACHE_DIR") == "mine" and not own_folder.exists()
    own_folder.parents[1].mkdir(parents=True)
    Path(own_folder.parent).write_text("a file in the folder's place")
    cache.keep_compiled_code()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ


@pytest.mark.parametrize("is_chosen", [False, True])
@pytest.mark.parametrize("fault", ["all may write", "all may replace it", "another owner"])
def test_a_cache_that_others_could_fill_is_not_used(own_folder, monkeypatch, fault, is_chosen):
    own_folder.mkdir(parents=True)
    if fault != "another owner":
        (own_folder if fault == "all may write" else own_folder.parent).chmod(0o777)
    elif os.getuid() == 0:
        os.chown(own_folder, 1, 1)
    else:
        monkeypatch.setattr(os, "getuid", lambda: own_folder.stat().st_uid + 1)
    if is_chosen:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(own_folder)
    with pytest.warns(UserWarning, match="others could change"):
        cache.keep_compiled_code()
    assert "JAX_COMPILATION_CACHE_DIR" not in os.environ
