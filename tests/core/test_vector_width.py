"""The kernels' own tests once more, compiled for a processor without AVX-512."""

import os
import subprocess
import sys
from pathlib import Path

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


def test_the_kernels_are_right_with_narrow_vectors(tmp_path):
    program = (
        "import sys, pytest; from sparsecode.core.simd import VECTOR_BYTES\n"
        "assert VECTOR_BYTES == 64\n"
        "sys.exit(pytest.main(['tests', '-q', '-p', 'no:cacheprovider', '-k', sys.argv[1]]))"
    )
    narrow = {
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    done = subprocess.run(
        [sys.executable, "-c", program, " or ".join(KERNEL_TESTS)],
        cwd=Path(__file__).parents[2],
        env=os.environ | narrow,
        capture_output=True,
        text=True,
    )

    assert done.returncode == 0, done.stdout + done.stderr
