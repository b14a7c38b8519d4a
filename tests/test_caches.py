"""Nothing kept on disk outlives its source, and no state of the disk gives wrong code.

`python -m tests.installed.check` also upgrades from one real wheel to another.
"""

import ast
import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.caching import FunctionCache
from pytensor.link.numba.cache import compile_numba_function_src

import hazardzoo as hz
from hazardzoo.adapters import numba as compiled
from hazardzoo.caches import sources
from hazardzoo.jobs import study

PACKAGE = Path(hz.__file__).parent
# Two modules that a copy of the package gains: a kernel, and a helper that is compiled into it.
INNER = "import numba\n@numba.njit(cache=True)\ndef factor():\n    return {}\n"
OUTER = """
import numba
from hazardzoo.adapters import numba as compiled
from hazardzoo.inner import factor
@numba.njit(cache=True)
def scaled(x):
    return factor() * x
"""
PROBE = "from hazardzoo.outer import scaled; print(scaled(2), scaled.stats.cache_hits.total())"


def python(code, cwd, **settings):
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    environment = {k: v for k, v in (kept | settings).items() if v is not None}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def copy(tmp_path):
    package = tmp_path / "hazardzoo"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "outer.py").write_text(OUTER)
    (package / "inner.py").write_text(INNER.format(3))
    return package


def test_a_kernel_is_compiled_again_when_only_its_helper_changes(copy):
    assert python(PROBE, copy.parent).stdout.split() == ["6", "0"]
    (copy / "limits.py").write_text("# No kernel here imports this.")
    assert python(PROBE, copy.parent).stdout.split() == ["6", "1"]
    (copy / "inner.py").write_text(INNER.format(50))
    assert python(PROBE, copy.parent).stdout.split() == ["100", "0"]
    assert len(list(copy.glob("__pycache__/outer.scaled-*"))) == 1


def test_a_read_only_install_and_home_fall_back_on_a_private_folder(copy, tmp_path):
    # Permissions would not stop root, but a file in a folder's place does.
    for blocked in (
        tmp_path / "home",
        *(f.parent / "__pycache__" for f in copy.rglob("__init__.py")),
    ):
        blocked.touch()
    shared = tmp_path / f"hazardzoo-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    settings = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "PYTENSOR_FLAGS": None}
    done = python(PROBE, tmp_path, **settings)
    assert done.stdout.split() == ["6", "0"]
    assert "NUMBA_CACHE_DIR" in done.stderr
    assert list(tmp_path.glob("hazardzoo-*/*/outer.scaled-*"))
    assert not list(shared.iterdir())


READ_ONLY = """
import tempfile
opener = tempfile.TemporaryFile
def refuse(*arguments, dir=None, **options):
    if "__pycache__" in str(dir) or "warmed" in str(dir):
        raise PermissionError(dir)
    return opener(*arguments, dir=dir, **options)
tempfile.TemporaryFile = refuse
"""


@pytest.mark.parametrize("chosen", [None, "warmed"])
def test_kernels_are_read_from_a_folder_that_has_become_read_only(copy, tmp_path, chosen):
    settings = {"NUMBA_CACHE_DIR": chosen and str(tmp_path / chosen)}
    settings["XDG_CACHE_HOME"] = str(tmp_path / "user")
    assert python(PROBE, tmp_path, **settings).stdout.split() == ["6", "0"]
    done = python(READ_ONLY + PROBE, tmp_path, TMPDIR=str(tmp_path), **settings)
    assert done.stdout.split() == ["6", "1"]
    assert ("warmed is full or cannot be written" in done.stderr) == bool(chosen)
    assert (tmp_path / "user" / "numba").exists() != bool(chosen)


def test_dependencies_are_those_that_python_would_import():
    def named(node):
        assert not node.level, "Digests do not follow relative imports."
        return {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}

    modules = sources.dependencies("hazardzoo")
    assert len(modules) == len(list(PACKAGE.rglob("*.py")))
    for module in modules:
        path = PACKAGE.parent / module.replace(".", "/")
        text = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text()
        found = sources.dependencies(module)
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom):
                deepest = (named(node) - {node.module}) & modules or named(node) & modules
                assert deepest <= found, (module, deepest - found)
            elif isinstance(node, ast.Import) and not module.startswith("hazardzoo.cli"):
                assert not any(alias.name.startswith("hazardzoo") for alias in node.names), module


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Give a maker of one cached function, as PyTensor makes them, with nothing in memory."""
    monkeypatch.setattr("pytensor.link.numba.cache.NUMBA_CACHE_PATH", tmp_path)

    def make():
        function = compile_numba_function_src(
            "def half(x): return x / 2", "half", {"__name__": __name__}, cache_key="half"
        )
        return numba.njit(cache=True)(function)

    return make


def test_numba_still_reads_and_writes_through_our_entries(fresh, tmp_path):
    assert fresh()(3) == 1.5
    assert [path.suffix for path in tmp_path.iterdir()] == [".nbc"], "Numba's Cache has changed."
    again = fresh()
    assert again(3) == 1.5
    assert again.stats.cache_hits.total() == 1


def test_processors_and_signatures_that_start_together_keep_their_own_code(fresh, monkeypatch):
    """With a shared index, each takes the first free number, and the last to write wins."""
    keys = [(signature, cpu) for signature in ("float64", "int64") for cpu in ("avx2", "avx512")]
    stores = [FunctionCache(fresh().py_func) for _ in keys]
    for store in stores:
        compiled._adopt(store)
    replace, held = Path.replace, []
    # Every write is begun before any is finished.
    monkeypatch.setattr(Path, "replace", lambda old, new: held.append((old.read_bytes(), new)))
    for store, key in zip(stores, keys, strict=True):
        store._cache_file.save(key, f"code for {key}")
    monkeypatch.setattr(Path, "replace", replace)
    for content, path in held:
        path.write_bytes(content)
    assert [stores[0]._cache_file.load(key) for key in keys] == [f"code for {k}" for k in keys]


def test_a_damaged_entry_is_compiled_again(fresh, tmp_path):
    fresh()(3)
    [entry] = tmp_path.iterdir()
    assert compiled.is_on_disk(fresh().py_func, (numba.int64,))
    entry.write_bytes(entry.read_bytes()[:200])
    assert not compiled.is_on_disk(fresh().py_func, (numba.int64,))
    assert fresh()(5) == 2.5
    assert entry.stat().st_size > 200


def test_a_full_quota_costs_only_the_cache(fresh, tmp_path, monkeypatch):
    def refuse(_descriptor):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.warns(RuntimeWarning, match="quota.*NUMBA_CACHE_DIR"):
        assert fresh()(3) == 1.5
    assert not list(tmp_path.iterdir())


def test_a_study_does_not_resume_from_another_source(tmp_path, monkeypatch):
    def run(value):
        jobs = {"a": study.Job(lambda _cores: {"x": value}, "the same key")}
        return study.Study(1, tmp_path, 1, False).run("", jobs)[0]["a"]["x"]

    assert (run(1), run(2)) == (1, 1)
    monkeypatch.setitem(sources._SOURCES, "hazardzoo.priors.prior", b"# mended")
    monkeypatch.setattr(study, "source_digest", sources.source_digest.__wrapped__)
    assert run(2) == 2


def test_a_chosen_folder_that_cannot_be_used_is_named(tmp_path):
    (tmp_path / "file").touch()
    settings = {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}/file/x", "TMPDIR": str(tmp_path)}
    code = "import hazardzoo, pytensor; print(pytensor.config.base_compiledir)"
    done = python(code, tmp_path, **settings)
    assert done.stdout.startswith(f"{tmp_path}/hazardzoo-")
    assert "file/x is full or cannot be written" in done.stderr
