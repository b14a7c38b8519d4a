"""Whatever stops a command gives one message, and harms no file."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import nutpie
import pytest

import hazardzoo as hz
from tests.cli.conftest import SPEC

SAVED = Path(__file__).parents[1] / "fixtures" / "survival_format1.nc"
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(hz.__file__).parents[1])}


def folder():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"survival"', '"survivl"', "Did you mean 'survival'"),
        ('factory = "survival"', "", "needs `factory`"),
        ("factory", "format = 2\nfactory", "upgrade hazardzoo"),
        ("[arguments]", "[argument]", "Did you mean 'arguments'"),
        ("melanoma.csv", "gone.csv", "gone.csv"),
        ("melanoma.csv", r"C:\Users\me.csv", "single quotes"),
        ('"died"', "\u201cdied\u201d", "curly quotes"),
        ("path =", "file =", "[data] needs a file"),
        ("[fit]", "sheat = 1\n[fit]", "Did you mean 'sheet'"),
        ('event = "died"', "", "needs 'event'"),
        ('"died"', "1", "event must be text in quotes"),
        ('"died"', '"status"', "rows 1, 2, 3"),
        ("sex + ulcer", "sexx", "Did you mean 'sex'"),
        ("sex + ulcer", "car(year)", "Add [graph]"),
        ("[arguments]", '[arguments]\ngrid = ["a"]', "Each item of [arguments] grid"),
        ("draws", "drawz", "no option 'drawz'"),
        ("seed = 1", 'seed = "one"', "random_seed must be a whole number"),
        ("[fit]", '[priors]\nsex = "Norml(0, 1)"\n[fit]', "Did you mean 'Normal'"),
        ("[fit]", '[prepare]\nfunction = "load"\n[fit]', "'load' is not known"),
    ],
)
def test_a_bad_spec_gets_one_line(run, old, new, message):
    Path("spec.toml").write_text(SPEC.replace(old, new), encoding="utf-8")
    before = folder()
    [line] = run("fit", "spec.toml", status=1).err.splitlines()
    assert message in line
    assert folder() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spec_saved_by_notepad(run, encoding):
    Path("spec.toml").write_text(SPEC, encoding=encoding, newline="\r\n")
    assert "ulcer" in run("fit", "spec.toml").out


def test_bad_commands(run):
    shutil.copy(SAVED, "spec.nc")
    Path("cut.nc").write_bytes(Path("spec.nc").read_bytes()[:5000])
    before = folder()
    for command, status, message in [
        ("fit spec.toml -o melanoma.csv", 1, "is an input"),
        ("fit spec.toml -o a --report a", 1, "Two outputs"),
        ("fit spec.toml --report gone/a.html", 1, "does not exist"),
        ("fit spec.toml -o .", 1, "a folder or a device"),
        ("fit spec.nc", 1, "is a saved fit"),
        ("fit melanoma.csv", 1, "not a TOML spec"),
        ("report spec.toml", 1, "is a spec"),
        ("report cut.nc", 1, "cut short"),
        ("report spec.nc --prob 95", 2, "between 0 and 1"),
        ("predict spec.nc survivl", 1, "Did you mean 'survival'"),
        ("predict spec.nc --steps 3", 1, "takes no --steps"),
        ("predict spec.nc effect", 1, "needs --set term"),
        ("predict spec.nc --set frailtee=new", 1, "Did you mean 'frailty'"),
        ("spec spec.nc -o spec.toml", 1, "exists"),
        ("init survival", 1, "melanoma.csv exists"),
        ("init weibull", 2, "invalid choice"),
    ]:
        [line] = run(*command.split(), status=status).err.splitlines()
        assert message in line, command
    assert folder() == before


def test_an_unforeseen_error_has_no_traceback_unless_asked(run, monkeypatch):
    monkeypatch.setattr(hz, "fit", lambda *_, **__: 1 / 0)
    assert run("fit", "spec.toml", status=1).err.count("\n") == 1
    with pytest.raises(ZeroDivisionError):
        run("fit", "spec.toml", "--traceback")


COMMANDS = ["fit spec.toml", "predict spec.nc -o old"]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_write_cut_short_keeps_the_earlier_file(run, command, monkeypatch):
    resource = pytest.importorskip("resource")
    shutil.copy(SAVED, "spec.nc")
    Path("old").write_text("an earlier result")
    before, limits, write = folder(), resource.getrlimit(resource.RLIMIT_FSIZE), Path.open

    def opened(path, *arguments, **options):
        # From here the system itself refuses to let a file grow.
        if path.suffix == ".partial":
            resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
        return write(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", opened)
    try:
        result = run(*command.split(), status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Free some space" in result.err
    assert folder() == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("command", COMMANDS)
def test_a_signal_during_the_write(run, command, number, monkeypatch):
    shutil.copy(SAVED, "spec.nc")
    Path("old").write_text("an earlier result")
    before = folder()
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(number))
    assert "interrupted" in run(*command.split(), status=128 + number).err
    assert folder() == before


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_while_sampling(run, monkeypatch):
    shutil.copy(SAVED, "spec.nc")
    Path("spec.toml").write_text(SPEC.replace("laplace", "nuts").replace("100", "200000"))
    before, sample = folder(), nutpie.sample

    def soon_interrupted(*arguments, **options):
        sampler = sample(*arguments, **options)
        threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
        return sampler

    monkeypatch.setattr(nutpie, "sample", soon_interrupted)
    run("fit", "spec.toml", status=130)
    assert folder() == before


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "hazardzoo", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=ENVIRONMENT)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--method" in done.stdout
    assert "hazardzoo.cli.main" in imported
    assert not imported & {"pymc", "pytensor", "numpy", "pandas"}
