from pathlib import Path
from types import SimpleNamespace

import pytest

import hazardzoo as hz
from hazardzoo.cli.main import main

SPEC = """\
factory = "survival"
[data]
path = "melanoma.csv"
[fit]
method = "laplace"
draws = 100
random_seed = 1
[arguments]
formula = "sex + ulcer"
time = "time"
event = "died"
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run commands in a folder that holds spec.toml and its data."""
    monkeypatch.chdir(tmp_path)
    hz.datasets.melanoma().to_csv("melanoma.csv", index=False)
    Path("spec.toml").write_text(SPEC)

    def command(*arguments, status=0):
        found = main([*map(str, arguments), "--quiet"])
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err)

    return command
