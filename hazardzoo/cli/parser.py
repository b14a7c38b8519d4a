"""The commands and their flags. It imports nothing slow, so that help is quick."""

import argparse
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from hazardzoo.families import FAMILIES

OK, FAILED, MISUSED, UNTRUSTED, INTERRUPTED = 0, 1, 2, 3, 130

_EPILOGUE = f"""\
a first run:
  hazardzoo init survival
  hazardzoo fit survival.toml
  hazardzoo report survival.nc

exit status:
  {OK}    done
  {FAILED}    an error in the spec, the data or a file
  {MISUSED}    an error in the command
  {UNTRUSTED}    done, but a fit failed a check, such as convergence; with --strict, also a concern
  {INTERRUPTED}  interrupted
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Abbreviated flags would stop working whenever a later flag began the same way.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"hazardzoo: error: {message}. See '{self.prog} --help'.\n")


def tell(given: argparse.Namespace, message: str) -> None:
    if not given.quiet:
        print(message, file=sys.stderr)


def probability(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not between 0 and 1, as 0.95 is")
    return float(text)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number, 1 or more")
    return int(text)


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number, 0 or more")
    return int(text)


def family(text: str) -> str:
    if (name := text.replace("-", "_")) not in FAMILIES:
        raise argparse.ArgumentTypeError(f"{text} is not one of {', '.join(FAMILIES)}")
    return name


def path(text: str) -> Path:
    return Path(text).expanduser()


def parser() -> argparse.ArgumentParser:
    about = "Fit Bayesian hazard, spatial, ion-channel and volatility models."
    top = _Parser(prog="hazardzoo", description=about, epilog=_EPILOGUE)
    top.add_argument("--version", action="version", version=f"hazardzoo {version('hazardzoo')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilogue: str = "") -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        own = commands.add_parser(name, help=summary, description=description, epilog=epilogue)
        own.add_argument(
            "-q", "--quiet", action="store_true", help="show only results, warnings and errors"
        )
        own.add_argument("--traceback", action="store_true", help="show where an error arose")
        return own

    def output(own: argparse.ArgumentParser, meaning: str) -> None:
        own.add_argument("-o", "--output", type=path, metavar="FILE", help=meaning)

    def prob(own: argparse.ArgumentParser) -> None:
        meaning = "the probability within intervals (default 0.95)"
        own.add_argument("--prob", type=probability, metavar="P", help=meaning)

    def method(own: argparse.ArgumentParser) -> None:
        methods = ["nuts", "laplace", "advi", "fullrank_advi"]
        own.add_argument("--method", choices=methods, help="in place of the spec's")
        own.add_argument("--random-seed", type=seed, metavar="N", help="in place of the spec's")

    def strict(own: argparse.ArgumentParser) -> None:
        meaning = f"exit with status {UNTRUSTED} if there is a concern about the model or the data"
        own.add_argument("--strict", action="store_true", help=meaning)

    families = "".join(f"\n  {name:19}{meaning}" for name, (_, meaning) in FAMILIES.items())
    init = command("init", "write a working spec with sample data", f"families:{families}")
    init.add_argument(
        "family", type=lambda name: name.replace("-", "_"), choices=FAMILIES, metavar="FAMILY"
    )
    init.add_argument("folder", type=path, nargs="?", default=Path(), help="by default, this one")

    fit = command("fit", "fit the model that a spec describes, and save the fit")
    fit.add_argument("spec", type=path, help="a TOML file, such as init writes")
    output(fit, "the saved fit (default: the spec's name, ending in .nc)")
    fit.add_argument("--summary", type=path, metavar="FILE", help="also write the estimates as CSV")
    fit.add_argument("--report", type=path, metavar="FILE", help="also write the HTML report")
    fit.add_argument(
        "--at-zero", action="store_true", help="add the intercept or level with covariates at 0"
    )
    method(fit)
    prob(fit)
    strict(fit)

    report = command("report", "write a saved fit's report as one HTML page")
    report.add_argument("fit", type=path, help="a saved fit")
    report.add_argument("--part", metavar="NAME", help="one part of a joint fit")
    output(report, "the page (default: the fit's name, ending in .html)")
    report.add_argument("--title", help="the page's heading")
    prob(report)
    strict(report)

    predict = command("predict", "tabulate a saved fit's predictions as CSV")
    predict.add_argument("fit", type=path, help="a saved fit")
    predict.add_argument("quantity", nargs="?", help="such as survival, smr or forecast")
    predict.add_argument("--part", metavar="NAME", help="which part of a joint fit")
    predict.add_argument("--list", action="store_true", help="list this fit's quantities")
    predict.add_argument("--newdata", type=path, metavar="FILE", help="a table of subjects")
    predict.add_argument("--times", nargs="+", type=float, metavar="T", help="in the data's unit")
    predict.add_argument("--steps", type=count, metavar="N", help="days to forecast (default 22)")
    any_other = "any other argument of the quantity, such as start_state=ill; repeatable"
    predict.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=any_other)
    predict.add_argument("--random-seed", type=seed, metavar="N", help="for simulated quantities")
    output(predict, "the table (default: standard output)")
    prob(predict)
    strict(predict)

    sensitivity = command("sensitivity", "refit under other priors, and say what changes")
    sensitivity.add_argument("spec", type=path, help="a spec or a saved fit")
    output(sensitivity, "the table (default: the spec's name, ending in -sensitivity.csv)")
    sensitivity.add_argument("--plot", type=path, metavar="FILE", help="a PNG, PDF or SVG file")
    sensitivity.add_argument(
        "--directory", type=path, metavar="FOLDER", help="keep each fit here, so as to resume"
    )
    sensitivity.add_argument(
        "--jobs", type=count, metavar="N", help="the most processes (default: one for each core)"
    )
    method(sensitivity)
    prob(sensitivity)
    strict(sensitivity)

    spec = command("spec", "write the spec that a saved fit holds")
    spec.add_argument("fit", type=path, help="a saved fit")
    output(spec, "the spec (default: standard output)")

    warm = command(
        "warm",
        "compile the kernels now, so that no later fit waits for them",
        f"families:{families}",
    )
    warm.add_argument("families", type=family, nargs="*", metavar="FAMILY", help="by default, all")
    return top
