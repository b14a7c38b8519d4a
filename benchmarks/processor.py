"""The instructions that both sides of a comparison may use. Nothing here imports NumPy or Numba."""

import os
import subprocess
import sys

from llvmlite import binding

# NumPy's names for its own loops change between versions, and it is too late once it is imported.
_WIDE_LOOPS = """
from numpy._core._multiarray_umath import __cpu_dispatch__ as names
print(*(name for name in names if "512" in name or name == "X86_V4"))
"""


def choose(native: bool) -> str:
    """Hold this process and its children to AVX2 where they could use more; say what holds."""
    features = binding.get_host_cpu_features()
    if native or not (features.get("avx2") and features.get("fma")):
        name = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
        return f"Compiling for this processor ({name})."
    wide = subprocess.check_output([sys.executable, "-c", _WIDE_LOOPS], text=True)
    # OpenBLAS is left alone, which favours the peers: with OPENBLAS_CORETYPE=Haswell, its
    # product of large matrices crashes on an AMD processor that has AVX-512.
    os.environ.update(
        NUMBA_CPU_NAME="haswell",
        NUMBA_CPU_FEATURES="+avx2,+fma",
        NPY_DISABLE_CPU_FEATURES=wide.strip(),
    )
    return "Numba and NumPy are held to AVX2 (256 bits), unlike OpenBLAS and nutpie. See --native."
