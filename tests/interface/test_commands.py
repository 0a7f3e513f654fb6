import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.cli import commands
from neulvm_ppl.runtime import journal

PROGRAM = [sys.executable, "-m", "neulvm_ppl"]


def test_inspect_reads_a_simulation_and_its_spike_file_alike(neulvm, tiny):
    stored, plain = (json.loads(neulvm("inspect", path, "--json").out) for path in (tiny.truth, tiny.spikes))
    for key in ("units", "spikes", "first_spike", "last_spike"):
        assert stored[key] == plain[key] > 0
    assert f"Population {tiny.name}: 6 unit(s)" in neulvm("inspect", tiny.spikes).out


def test_the_case_of_a_suffix_does_not_matter(neulvm, tiny):
    assert neulvm("simulate", tiny.network, "--duration", 2, "--record", 6, "--out", "new/folder/A.NC").status == 0
    assert neulvm("simulate", "new/folder/A.NC", "--duration", 2, "--record", 6, "--out", "b.nc").status == 0
    assert nl.read("new/folder/A.NC").summary() == nl.read("b.nc").summary()


def test_reading_flags(neulvm):
    Path("a.csv").write_text("unit,time\n1,100\n1,1500\n2,700\n3,900\n1,2500\n")
    Path("trials.csv").write_text("start,stop\n0,1\n1.2,2\n")
    Path("light.csv").write_text("start,stop\n0.2,0.4\n")
    flags = "--sample-rate 1000 --units 1,2 --populations E,I,I --epochs trials.csv --stimuli light.csv --stop 1.8"
    facts = json.loads(neulvm("inspect", "a.csv", "--json", *flags.split()).out)
    assert (facts["spikes"], facts["last_spike"], facts["epochs"], facts["stop"]) == (3, 1.5, 2, 1.8)
    assert (list(facts["populations"]), facts["stimuli"]) == (["E", "I"], {"light": 1})


def test_a_warning_is_a_plain_line(neulvm):
    Path("a.csv").write_text("unit,time\n1,0.1\n1,0.1\n1,0.3\n")
    ran = neulvm("inspect", "a.csv")
    assert ran.status == 0
    assert ran.err.startswith("warning: Kept 1 duplicate") and ran.err.count("\n") == 1


def test_a_fit_opens_in_arviz_and_can_be_simulated(neulvm, tiny, fitted):
    assert az.from_netcdf(fitted)["posterior/J"].dims == ("chain", "draw", "target", "source")
    assert not Path(f"{fitted}.checkpoint").exists()
    flags = ["--duration", 2, "--trials", 2, "--record", f"{tiny.name}=1", "--plot", "again.svg"]
    assert neulvm("simulate", fitted, *flags, "--out", "again.nc").status == 0
    assert nl.load("again.nc")["latent/activity"].shape == (2, 1, 500)
    assert len(nl.recording_of("again.nc").units) == 1 and Path("again.svg").exists()


def test_sample_takes_its_flags_and_says_what_failed(posterior, capsys):
    result = nl.load(posterior)
    assert result["posterior"].sizes["chain"] == 2 and result["sample_stats"].attrs["particles"] == 32
    commands.output.print_estimates(result)
    printed = capsys.readouterr().out
    assert "did NOT converge" in printed and "too few effective draws" in printed and "r_hat" in printed
    assert "probability that each connection exists" in printed


def test_sample_takes_a_finished_fit_as_it_is(neulvm, tiny, fitted):
    few = ["--ess", 2, "--draws", 20, "--effort", 0.1, "--restarts", 0, "--quiet"]
    assert neulvm("sample", fitted, *few, "--out", "p.nc").status == 0
    assert nl.load("p.nc")["observed_data"].equals(nl.load(fitted)["observed_data"])
    for words in ([tiny.spikes], [fitted, "--stop", 1]):
        ran = neulvm("sample", *words, "--out", "q.nc")
        assert ran.status == 1 and "--network" in ran.err


def test_a_fit_is_summarised_by_its_mode_and_the_spread_of_its_draws(bare_fit, laplace_fit, capsys):
    table = nl.summary(laplace_fit)
    assert table[["estimate"]].equals(nl.summary(bare_fit))
    assert table[["sd", "5%", "95%"]].to_numpy() == pytest.approx(np.tile([np.arange(201).std(), 10, 190], (2, 1)))
    for fit in (bare_fit, laplace_fit):
        commands.output.print_estimates(fit)
        assert ("Laplace's approximation" in capsys.readouterr().out) == (fit is laplace_fit)
    laplace_fit["approximate_posterior/J"].values[0, 0] = np.nan
    assert nl.summary(laplace_fit).equals(nl.summary(bare_fit))


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_fit_resumes_to_the_same_result(neulvm, tiny, fitted, monkeypatch, how):
    words, folder = ["fit", *map(str, tiny.words), "--out", "out.nc"], Path("out.nc.checkpoint")
    # A shell starts background jobs with SIGINT ignored, and a child would inherit that.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([*PROGRAM, *words, "--quiet"], stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, earlier)
        while len(list(folder.glob("step-*"))) < 2 and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(how)
        said = process.communicate()[1]
    assert process.returncode == (130 if how == signal.SIGINT else -how) and not Path("out.nc").exists()
    assert "Traceback" not in said and ("the same command resumes" in said) == (how == signal.SIGINT)

    other = neulvm(*words, "--seed", 1)
    assert other.status == 1 and "other data or settings" in other.err
    done, untouched, discard = {path: path.stat().st_mtime_ns for path in folder.glob("step-*")}, [], journal.discard

    def look_and_discard(path):
        untouched.extend(step.stat().st_mtime_ns == written for step, written in done.items())
        discard(path)

    monkeypatch.setattr(journal, "discard", look_and_discard)
    resumed = neulvm(*words)
    assert resumed.status == 0 and "Resuming" in resumed.err and "threshold[" in resumed.out
    assert len(untouched) >= 2 and all(untouched) and os.listdir() == ["out.nc"]
    assert nl.load("out.nc").identical(nl.load(fitted))


def test_the_result_is_saved_before_the_picture_can_fail(neulvm, tiny, fitted, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(nl, "fit", lambda *_, **__: nl.load(fitted))
    monkeypatch.setattr(commands.output, "draw", full)
    ran = neulvm("fit", *tiny.words, "--out", "out.nc", "--plot", "out.png")
    assert ran.status == 1 and "No space left on device; the result is saved as out.nc" in ran.err
    assert "threshold[" in ran.out and nl.load("out.nc").identical(nl.load(fitted))


@pytest.mark.parametrize("same", [True, False])
def test_files_that_appear_during_a_fit_stay_and_no_result_is_lost(neulvm, tiny, fitted, monkeypatch, same):
    def overtaken(*_, **__):
        shutil.copy(fitted if same else tiny.truth, "out.nc")
        Path("out.png").write_text("theirs")
        return nl.load(fitted)

    monkeypatch.setattr(nl, "fit", overtaken)
    ran = neulvm("fit", *tiny.words, "--out", "out.nc", "--plot", "out.png")
    ours = "out.nc" if same else "out-2.nc"
    assert ran.status == 0 and f"Wrote {ours}" in ran.out and nl.load(ours).identical(nl.load(fitted))
    assert set(os.listdir()) == {"out.nc", "out.png", ours} and Path("out.png").read_text() == "theirs"
    assert nl.load("out.nc").attrs["kind"] == ("fit" if same else "simulation")


def test_a_fit_passes_on_its_time_limit_and_its_scheduler(neulvm, tiny, fitted, monkeypatch):
    given = {}
    monkeypatch.setattr(nl, "fit", lambda *_, **options: given.update(options) or nl.load(fitted))
    assert neulvm("fit", *tiny.words, "--out", "a.nc", "--time-limit", 2.5, "--scheduler", "head:1").status == 0
    assert (given["time_limit"], given["scheduler"]) == (2.5, "head:1")


def test_init_suggests_a_fit_of_the_whole_of_a_long_recording(neulvm):
    nl.Recording("a", [[0.1, 200.3, 599.9]]).to_csv("long.csv")
    *_, advice, _, command = neulvm("init", "long.csv", "--out", "net.toml").out.splitlines()
    assert (
        "10 minutes" in advice and "--time-limit" in advice and " fit long.csv " in command and "--stop" not in command
    )


def test_a_second_demo_replaces_the_first(neulvm, tiny, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(nl, "simulate", lambda *_, **__: nl.load(tiny.truth))
    monkeypatch.setattr(nl, "fit", interrupt)
    first, second = neulvm("demo"), neulvm("demo")
    assert first.status == second.status == 130 and "Fitting" in second.out
    assert "Replacing" not in first.out and "Replacing the last demo" in second.out


def test_compare(neulvm, tiny, fitted, posterior, unoptimised):
    ran = neulvm("compare", fitted, "--plot", "ranks.png", "--quiet")
    assert ran.status == 0 and "no coupling" in ran.out and "Akaike" in ran.out and Path("ranks.png").exists()
    ran = neulvm("compare", fitted, posterior, "--no-floor")
    assert "no coupling" not in ran.out and "leave-block-out" in ran.out and "warning: posterior failed" in ran.err
    assert "NA" not in ran.out
    assert neulvm("simulate", tiny.network, "--duration", 2, "--record", 6, "--seed", 1, "--out", "new.nc").status == 0
    assert neulvm("compare", fitted, posterior, "--no-floor", "--held-out", "new.nc").out.count("held-out") == 2


FIT = "fit s.csv --network single-population"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("inspect absent.csv", "absent.csv"),
        ("inspect s.csv --start soon", "--start"),
        ("inspect s.csv --units 9", "No unit is named"),
        ("fit s.csv --network winner-takes-all --out a.nc", "did you mean 'winner-take-all'"),
        ("fit s.csv --network winner-take-all --out a.nc", "neulvm init"),
        ("fit s.csv --network s.csv --out a.nc", "not valid TOML"),
        (f"{FIT} --out old.nc", "--overwrite"),
        (f"{FIT} --out s.csv/a.nc", "cannot write"),
        (f"{FIT} --out a.txt", "must end in .nc"),
        (f"{FIT} --out a.nc --plot a.xyz", "no picture format"),
        (f"{FIT} --out a.nc --plot overview.png", "--overwrite"),
        (f"{FIT} --out a.nc --effort 0", "effort"),
        (f"{FIT} --out a.nc --effort 1e9", "at most 1,000"),
        (f"{FIT} --out a.nc --restarts 1000000000", "from 0 to 10,000"),
        ("sample s.csv --network single-population --out a.nc --warmup 1000000000", "to 1,000,000"),
        ("simulate cluster-states --duration 0.004 --trials 10000000 --out a.nc", "from 1 to 100,000"),
        ("simulate winner-take-all --duration 0.004 --trials 100000 --out a.nc", "8 GB of memory"),
        ("simulate winner-take-all --duration 1e300 --out a.nc", "lower duration"),
        ("simulate winner-take-all --duration 10 --trials 20000 --record 0 --level micro --out a.nc", "level 'meso'"),
        (f"{FIT} --out a.nc --checkpoint .", "folder of its own"),
        ("fit old.nc --network single-population --out old.nc --overwrite", "also an input"),
        ("sample s.csv --network single-population --out a.nc --chains 1", "chains"),
        ("simulate cluster-states --duration -1 --out a.nc", "duration"),
        ("simulate cluster-states --duration 1 --out a.nc --spikes s.csv", "--overwrite"),
        ("simulate cluster-states --duration 1 --out a.nc --spikes a.nc", "another output"),
        ("simulate cluster-states --duration 1 --out a.nc --spikes a.csv --record 0", "--record"),
        ("simulate cluster-states --duration 1 --out a.nc --record E=many", "E=3,I=2"),
        ("compare old.nc old.nc", "damaged"),
        ("compare old.nc --stop 3", "--held-out"),
        ("report old.nc --out a.html", "damaged"),
        ("report old.nc --out a.pdf", ".html"),
        ("simulate cluster-states --duration -1 --out new/a.nc", "duration"),
        ("inspect s.csv --populations E", "--populations E,"),
        ("init s.csv --out a.toml --groups 5", "Ask for fewer"),
        ("demo --out .", "overview.png exists"),
    ],
)
def test_a_refusal_is_one_line_and_changes_no_file(neulvm, command, message):
    files = {"s.csv": "unit,time\n1,0.1\n2,0.25\n1,0.3\n", "old.nc": "precious", "overview.png": "precious"}
    for name, text in files.items():
        Path(name).write_text(text)
    ran = neulvm(*command.split())
    assert ran.status in (1, 2) and message in ran.err and ran.err.count("\n") == 1 and not ran.out
    assert {path.name: path.read_text() for path in Path().iterdir()} == files


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: Out of memory")])
def test_running_out_of_memory_is_a_refusal(neulvm, monkeypatch, error):
    def exhaust(*_):
        raise error

    monkeypatch.setattr(commands, "read_spikes", exhaust)
    ran = neulvm("inspect", "any.csv")
    assert ran.status == 1 and "out of memory" in ran.err and "--stop" in ran.err
    monkeypatch.setattr(commands, "read_stimuli", exhaust)
    ran = neulvm("simulate", "winner-take-all", "--duration", 1, "--out", "a.nc")
    assert ran.status == 1 and "out of memory; lower --duration" in ran.err


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    (tmp_path / "a.csv").write_text("unit,time\n神,0.1\n神,0.3\n", encoding="utf-8")
    printed = subprocess.check_output(
        [*PROGRAM, "inspect", tmp_path / "a.csv"], env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert rb"\u795e" in printed


def test_a_closed_pipe_is_silent_and_matplotlib_waits(tiny):
    script = "import sys; from neulvm_ppl.cli import main; sys.exit(main() + ('matplotlib' in sys.modules))"
    reader, writer = os.pipe()
    os.close(reader)
    ran = subprocess.run([sys.executable, "-c", script, "inspect", tiny.spikes], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (141, b"")


def test_tables_on_the_command_line(neulvm):
    Path("spikes.csv").write_text("unit,time\n" + "".join(f"a,{0.013 + 0.1 * k:.3f}\n" for k in range(20)))
    Path("pose.csv").write_text("frame,nose\n" + "".join(f"{k},{k * 70 % 360}\n" for k in range(61)))
    Path("light.csv").write_text("start,stop,name\n500,520,E\n1500,1520,E\n")
    ran = neulvm("inspect", "spikes.csv", "--covariates", "pose.csv", "--frame-rate", 30, "--circular", "nose")
    assert ran.status == 0 and "Covariate nose: 61 samples" in ran.out
    for words in (["inspect", "spikes.csv"], ["simulate", "cluster-states", "--duration", 2, "--out", "a.nc"]):
        ran = neulvm(*words, "--stimuli", "light.csv")
        assert ran.status == 1 and "In ms" in ran.err and ran.err.count("\n") == 1


def test_a_fit_that_loses_its_workers_saves_its_best_and_fails(neulvm, tiny, monkeypatch):
    def lost(*_):
        raise nl.InputError("the cluster has no worker", code="no_workers")

    monkeypatch.setattr("neulvm_ppl.inference.density.LogDensity.evaluate", lost)
    ran = neulvm("fit", *tiny.words, "--out", "best.nc")
    assert ran.status == 1 and "only the best estimate so far" in ran.err
    assert nl.load("best.nc").attrs["converged"] == 0 and Path("best.nc.checkpoint").is_dir()
