"""The kernels' own tests once more, compiled for lesser processors than this one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.codegen import get_host_cpu_features

KERNEL_TESTS = [
    "test_the_operator_equals_its_matrix",
    "test_every_form_gives_the_textbook_iterates",
    "test_a_scan_is_as_close_as_it_says",
    "test_coordinate_descent_agrees_with_cvxpy",
    "test_the_optimality_conditions_hold",
    "test_selection_by_residual_equals_brute_force",
    "test_groups_hold_the_patch_and_its_nearest",
    "test_even_wavelets_are_those_of_pywavelets",
    "test_kernels_of_patch_match_find_a_planted_copy",
    "test_kernels_give_equal_slices_the_solution_of_one",
    "(test_the_wiener_filter_equals_numpy and float32)",
    "test_thresholding_equals_scipy",
    "test_kernels_reduce_to_one_dimension",
]


# Only the scan has code of its own for AVX2. All else is the generic code, lowered by LLVM.
SCAN_TESTS = KERNEL_TESTS[2:3]
AVX2 = "+avx,+avx2,+fma"


def run_tests(names, environment, check, cache):
    program = (
        f"import sys, pytest; from sparsecode.runtime import simd; assert {check}\n"
        "sys.exit(pytest.main([*sys.argv[2:], '-q', '-p', 'no:cacheprovider', '-k', sys.argv[1]]))"
    )
    root = Path(__file__).parents[2]
    words = [re.search(r"test_\w+", name)[0] for name in names]
    files = [
        path
        for path in (root / "tests").rglob("test_*.py")
        if any(f"def {word}" in path.read_text(encoding="utf-8") for word in words)
    ]
    own = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    done = subprocess.run(
        [sys.executable, "-c", program, " or ".join(names), *files],
        cwd=root,
        env=own | environment | {"NUMBA_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )

    assert done.returncode == 0, done.stdout + done.stderr


def test_the_generic_kernels(tmp_path):
    generic = {"NUMBA_CPU_FEATURES": "", "NUMBA_CPU_NAME": "generic"}
    run_tests(KERNEL_TESTS, generic, "simd.VECTOR_BYTES == 64", tmp_path)


@pytest.mark.skipif("+avx2" not in get_host_cpu_features(), reason="this processor cannot run AVX2")
def test_the_avx2_kernels(tmp_path):
    haswell = {"NUMBA_CPU_FEATURES": AVX2, "NUMBA_CPU_NAME": "x86-64"}
    run_tests(
        SCAN_TESTS, haswell, "simd.VECTOR_BYTES == 64 and '+avx2' in simd._FEATURES", tmp_path
    )


def test_a_host_on_which_numba_turns_avx_off(tmp_path):
    run_tests(SCAN_TESTS, {"NUMBA_ENABLE_AVX": "0"}, "'+avx2' not in simd._FEATURES", tmp_path)
