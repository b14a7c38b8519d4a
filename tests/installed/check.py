"""Install hazardzoo in clean environments, and fit every family outside the checkout.

``python -m tests.installed.check`` tries a wheel on this Python. With ``--matrix`` it tries a wheel
and the last commit, by its git URL, on each supported Python.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
VERSIONS = ("3.12", "3.13")
UV = (sys.executable, "-m", "uv", "--quiet")


def run(*command, **options):
    if status := subprocess.run(list(map(str, command)), **options).returncode:
        sys.exit(f"Failed with status {status}: {' '.join(map(str, command))}")


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def build_wheel(folder):
    """Build by way of the source archive, so that both must be whole."""
    run(*UV, "build", "--python", sys.executable, "--out-dir", folder, ROOT)
    [wheel] = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    package = (path.relative_to(ROOT) for path in (ROOT / "hazardzoo").rglob("*") if path.is_file())
    wanted = {
        path.as_posix()
        for path in package
        if "__pycache__" not in path.parts and not path.name.startswith(".")
    }
    if held != wanted:
        sys.exit(f"The wheel lacks {sorted(wanted - held)}, and adds {sorted(held - wanted)}.")
    print(f"{wheel.name}: {len(held)} files, {wheel.stat().st_size / 1000:.0f} kB", flush=True)
    return wheel


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    # Otherwise uv looks for it.
    return max(pyenv.glob(f"versions/{version}.*/bin/python"), default=version)


def check(requirement, python, folder):
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache"), "MPLBACKEND": "Agg"}
    environment.pop("NUMBA_CACHE_DIR", None)
    venv = folder / "venv"
    run(*UV, "venv", "--python", python, venv)
    run(*UV, "pip", "install", "--python", venv, requirement, "pandas>=3", cwd=folder)
    # As in a system-wide install, nothing can be cached beside the code. Permissions would not
    # stop root, but a file in the folder's place does.
    [package] = venv.glob("lib/*/site-packages/hazardzoo")
    for module in list(package.rglob("__init__.py")):
        shutil.rmtree(module.with_name("__pycache__"), ignore_errors=True)
        module.with_name("__pycache__").touch()
    script = shutil.copy(Path(__file__).with_name("use.py"), folder)
    run(venv / "bin/python", script, cwd=folder, env=environment)
    run(venv / "bin/hazardzoo", "--help", cwd=folder, env=environment, stdout=subprocess.DEVNULL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrix", action="store_true", help="every source on every Python")
    matrix = parser.parse_args().matrix
    with tempfile.TemporaryDirectory() as name:
        sources = {"wheel": build_wheel(Path(name, "dist"))}
        if matrix:
            sources["git"] = f"hazardzoo @ git+{ROOT.as_uri()}@{git('rev-parse', 'HEAD')}"
        for python in map(find_python, VERSIONS) if matrix else [sys.executable]:
            for source, requirement in sources.items():
                began = time.monotonic()
                with tempfile.TemporaryDirectory() as folder:
                    check(requirement, python, Path(folder))
                print(f"Passed from {source} in {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
