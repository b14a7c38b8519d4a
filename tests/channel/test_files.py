"""Reading sweeps from files as they are really saved."""

import numpy as np
import pandas as pd
import pytest
from pyabf.abfWriter import writeABF1

import hazardzoo as hz
from tests.channel.helpers import TWO
from tests.helpers import real_path

TEXTS = {
    "csv": "time_ms,a,b\n0,1.5,4\n0.5,,5\n1,3,\n",
    "excel": "\ufeffTime (ms),a,b,\r\n0,1.5,4,\r\n0.5,,5,\r\n1,3,,\r\n\r\n",
    "continental": "t [µs];a;b\n0;1,5;4\n500;;5\n1000;3;\n",
    "no headings": "# patch 3\n 0 1.5 4\n 0.0005  nan 5\n 0.001 3 nan\n",
    "atf": 'ATF\t1.0\n1\t3\n"Comment="\n"Time (s)"\t"Trace #1 (pA)"\t"Trace #2 (pA)"\n'
    "0\t1.5\t4\n5e-4\t\t5\n1e-3\t3\t\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_text(tmp_path, text, encoding):
    saved = text if encoding == "utf-8" else text.lstrip("\ufeff")
    (tmp_path / "patch.txt").write_bytes(saved.encode(encoding))
    sweeps = hz.read_sweeps(tmp_path / "patch.txt")
    assert sweeps.dt == pytest.approx(5e-4)
    np.testing.assert_equal(sweeps.currents, [[1.5, np.nan, 3], [4, 5]])


def test_an_empty_line_of_one_column_is_a_missing_sample(tmp_path):
    (tmp_path / "patch.txt").write_text("1.5\n\n3\n")
    np.testing.assert_equal(hz.read_sweeps(tmp_path / "patch.txt", dt=1)[0], [1.5, np.nan, 3])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,i\n0,1\n1,2\n3,1\n4,2\n5,0\n", {}, "uneven.*from 1 to 3 at row 2"),
        ("time,i\n0,1\n1,over\n2,1\n", {}, "'i' is not a number in rows 1"),
        ("time,i\n0,1\n1,2\n", {"dt": 0.001}, "own times"),
        ("time,i\n0,1\n1,2\n", {"columns": "sweep*"}, "No column matches"),
        ("time_min,i\n0,1\n1,2\n", {}, "unit"),
        ("1.5\n2.5\n", {}, "Give `dt`"),
        ("1,5\n2,5\n", {}, "decimal commas"),
        ("", {}, "no samples"),
        ("\0\1\2", {}, "not text"),
    ],
)
def test_bad_text(tmp_path, text, options, message):
    (tmp_path / "patch.csv").write_text(text)
    with pytest.raises(hz.DataError, match=message):
        hz.read_sweeps(tmp_path / "patch.csv", **options)


def test_uneven_series():
    series = pd.Series(np.arange(9.0)).drop(4)
    with pytest.raises(hz.DataError, match="uneven"):
        hz.ion_channel(series, TWO, dt=1e-4)


def test_numpy(tmp_path):
    matrix = np.arange(10.0).reshape(2, 5)
    np.save(tmp_path / "a.npy", matrix)
    np.testing.assert_equal(hz.read_sweeps(tmp_path / "a.npy", dt=0.1).currents, list(matrix))
    np.savez(tmp_path / "b.npz", matrix[0], matrix[1, :2], dt=0.25)
    sweeps = hz.read_sweeps(tmp_path / "b.npz")
    assert (sweeps.dt, list(map(len, sweeps))) == (0.25, [5, 2])
    np.save(tmp_path / "c.npy", np.array([[1], [1, 2]], dtype=object))
    with pytest.raises(hz.DataError, match="pickled"):
        hz.read_sweeps(tmp_path / "c.npy", dt=1)


def test_abf(tmp_path):
    matrix, path = np.random.default_rng(0).normal(size=(3, 2000)), tmp_path / "patch.abf"
    writeABF1(matrix, str(path), 1e6 / 15)
    sweeps = hz.read_sweeps(path)
    assert (sweeps.dt, sweeps.unit) == (15e-6, "pA")
    np.testing.assert_allclose(sweeps.currents, matrix, atol=1e-3)
    with pytest.raises(hz.DataError, match="has channels 0"):
        hz.read_sweeps(path, channel=1)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(hz.DataError, match="cut short"):
        hz.read_sweeps(path)


def test_real_files():
    abf, text = (hz.read_sweeps(real_path(f"channels/cluster.{end}")) for end in ("abf", "csv"))
    assert (abf.dt, abf.unit) == (pytest.approx(text.dt), text.unit)
    np.testing.assert_allclose(abf[0], text[0], atol=1e-4)
    with pytest.warns(hz.DataWarning, match="piezo_V"):
        jumps = hz.read_sweeps(real_path("channels/ligand_jump_sweeps.csv"))
    assert (len(jumps), jumps.dt) == (57, pytest.approx(25e-6))
