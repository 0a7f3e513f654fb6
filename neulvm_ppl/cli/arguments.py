"""The commands' flags. An option that is left out is not passed on, so its default is that of the Python verb.

The help repeats those defaults, because importing a verb loads JAX. A test holds the two together.
"""

import argparse
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NoReturn

import neulvm_ppl as nl
from neulvm_ppl.cli import commands, demo
from neulvm_ppl.cli.reading import FLAGS, items
from neulvm_ppl.network.ready_made import ready_made


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see --help\n")


def _record(text: str) -> int | dict[str, int]:
    try:
        if "=" not in text:
            return int(text)
        return {name.strip(): int(count) for name, count in (part.rsplit("=", 1) for part in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError("give a number, or numbers by population, as in E=3,I=2") from None


def _target(text: str) -> tuple[str, list[str]]:
    stimulus, _, populations = text.rpartition("=")
    if not stimulus.strip():
        raise argparse.ArgumentTypeError("give a stimulus and its populations, as in light=PV")
    return stimulus.strip(), items(populations)


def _option(parser: argparse.ArgumentParser, name: str, default: object, text: str, **details: Any) -> None:
    """A flag for an argument of the verb, with its ``default`` in the help."""
    details.setdefault("type", int if default is None else type(default))
    parser.add_argument(f"--{name}", help=text if default is None else f"{text} (default: {default})", **details)


def _spikes(parser: argparse.ArgumentParser, name: str = "spikes", text: str = "", *, optional: bool = False) -> None:
    text = text or "spike files, a Phy folder or a result (.nc)"
    action = parser.add_argument(name, nargs="+", metavar="SPIKES", help=text)
    action.required &= not optional  # with nargs="*", files that follow a flag would be refused
    group = parser.add_argument_group("reading spikes")
    for flag, details in FLAGS.items():
        group.add_argument(f"--{flag.replace('_', '-')}", **details)


def _output(parser: argparse.ArgumentParser, file: str | None, *, plot: bool = False) -> None:
    if file:
        parser.add_argument("--out", required=True, metavar=file, help="the file to write")
    if plot:
        parser.add_argument("--plot", metavar="FILE.png", help="also draw it (.png, .pdf or .svg)")
    parser.add_argument("--overwrite", action="store_true", default=False, help="replace files that exist")


def _targets(parser: argparse.ArgumentParser) -> None:
    text = "whom a stimulus reaches, as in light=PV or click=E,PV; repeat it for others (default: all populations)"
    parser.add_argument("--target", action="append", type=_target, metavar="STIMULUS=POPULATIONS", help=text)


def _hold_out(parser: argparse.ArgumentParser) -> None:
    text = "keep time, trials or some conditions aside, to judge the fit by"
    parser.add_argument("--hold-out", type=items, metavar="WHAT", help=text)


def _inference(parser: argparse.ArgumentParser, restarts: int, *, takes_fit: bool = False) -> None:
    """The flags that `fit` and `sample` share."""
    _spikes(parser, text="spikes as for fit; or a finished fit (.nc), without --network" if takes_fit else "")
    parser.add_argument("--network", required=not takes_fit, help=f"a TOML file, or one of {', '.join(ready_made())}")
    _output(parser, "FILE.nc", plot=True)
    _hold_out(parser)
    parser.add_argument("--checkpoint", metavar="DIR", help="where finished steps wait (default: OUT.checkpoint)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers then share the work")
    _option(parser, "restarts", restarts, "random starting points")
    _option(parser, "effort", 1.0, "scales the most steps that the fit may take")


def make_parser() -> argparse.ArgumentParser:
    closing = "Times are in seconds. COMMAND --help lists the flags of a command."
    parser = _Parser(prog="neulvm", description=nl.__doc__, epilog=closing, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"neulvm {version('neulvm-ppl')}")
    verbs = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Callable[..., None], *, compiles: bool = True) -> argparse.ArgumentParser:
        options: dict[str, Any] = {"argument_default": argparse.SUPPRESS, "allow_abbrev": False}
        one = verbs.add_parser(command.__name__, help=command.__doc__, description=command.__doc__, **options)
        one.set_defaults(command=command, compiles=compiles)
        return one

    one = add(demo.demo)
    one.add_argument("--out", metavar="DIR", help="the folder to write (default: demo)")
    _output(one, None)

    one = add(commands.inspect, compiles=False)
    _spikes(one)
    one.add_argument("--json", action="store_true", dest="as_json", help="print everything as JSON")

    one = add(commands.init, compiles=False)
    _spikes(one)
    _output(one, "FILE.toml")
    _targets(one)
    _hold_out(one)
    one.add_argument("--groups", type=int, help="how many populations (default: the labels', or the best number)")
    _option(one, "method", "held-out", "what decides the groups", choices=("held-out", "k-means"))
    one.add_argument("--normalize", action="store_true", help="k-means groups by time course rather than by rate")
    _option(one, "tau", 1.0, "seconds over which k-means smooths the spike trains")

    one = add(commands.simulate)
    one.add_argument("source", metavar="NETWORK_OR_RESULT", help=f"a .toml or .nc file, or {', '.join(ready_made())}")
    one.add_argument("--duration", type=float, required=True, metavar="S", help="seconds in each trial")
    _output(one, "FILE.nc", plot=True)
    one.add_argument("--spikes", metavar="FILE.csv", help="also write the recorded spikes")
    one.add_argument("--stimuli", **FLAGS["stimuli"])
    one.add_argument("--covariates", **FLAGS["covariates"])
    _option(one, "level", "meso", "population equations, or neuron by neuron", choices=("meso", "micro"))
    _option(one, "record", 3, "neurons kept in each population, or as in E=3,I=2", type=_record)
    _option(one, "trials", 1, "independent runs")
    one.add_argument("--conditions", type=items, metavar="NAMES", help="of the trials in turn, as in dark,light")

    one = add(commands.fit)
    _inference(one, restarts=5)
    _option(one, "method", "marginal", "how to infer", choices=("marginal", "joint", "paper"))
    one.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop then, with the best estimate so far")

    one = add(commands.sample)
    _inference(one, restarts=3, takes_fit=True)
    methods = ("marginal", "laplace", "particle", "nuts", "svi")
    one.add_argument("--method", choices=methods, help="how to sample (default: the cheapest that suits the data)")
    _option(one, "chains", 4, "Markov chains")
    _option(one, "draws", 250, "kept in each chain")
    _option(one, "ess", 150, "effective sample size that the marginal and the particle method aim at")
    _option(one, "particles", None, "in the filter (default: as many as its variance asks for)")
    _option(one, "warmup", None, "warm-up draws of NUTS, or steps of SVI")

    one = add(commands.compare)
    one.add_argument("candidates", nargs="+", metavar="FILE.nc", help="results of sample or fit on the same spikes")
    _spikes(one, "--held-out", "score on these other spikes of the same units")
    one.add_argument("--folds", type=int, metavar="K", help="or cross-validate, over trials or stretches of time")
    one.add_argument("--no-floor", action="store_false", dest="floor", help="add no model without coupling")
    _output(one, None, plot=True)

    one = add(commands.score)
    one.add_argument("result", metavar="FILE.nc", help="a result of fit or sample")
    _spikes(one, text="other times or trials of the same units (default: those of --hold-out)", optional=True)

    one = add(commands.meta_analysis)
    one.add_argument("sources", nargs="+", metavar="FILE", help="a fit (.nc) for each animal, or one table of animals")
    _output(one, "FILE.nc", plot=True)
    one.add_argument(
        "--conditions", type=items, metavar="LABELS", help="of the fits in turn, as in wt,wt,mutant,mutant"
    )
    _option(one, "draws", 250, "in each of four chains")
    one.add_argument("--covariate", action="append", metavar="COLUMN", help="of the table, such as age; may repeat")
    one.add_argument("--network", help="for the table's spikes (default: what init writes for each animal)")
    _targets(one)
    one.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers then fit an animal each")

    one = add(commands.report)
    one.add_argument("result", metavar="FILE.nc", help="a result of fit, sample, simulate or meta_analysis")
    _spikes(one, "--held-out", "also score the result on these other spikes of the same units")
    _output(one, "FILE.html")

    for name, one in verbs.choices.items():
        if name not in ("demo", "inspect"):
            _option(one, "seed", 0, "of the random numbers")
        if name not in ("inspect", "simulate", "report"):
            one.add_argument("--quiet", action="store_false", dest="progress", default=True, help="show no progress")
    return parser
