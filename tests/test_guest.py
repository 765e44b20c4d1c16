"""Safe inside other people's programs."""

import gc
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import sparsecode as sc
from tests.reference import first_iterations, planted

_rng = np.random.default_rng(0)
D, S = planted(_rng, 32, 64, 3000)
IMAGE = _rng.standard_normal((100, 130))


def jobs():
    """Each is large enough to use the thread pool, and its problem is shared by every call."""
    conv, exact = sc.ConvBPDN(sc.dct_filters(), 2.0), sc.MMVBPDN(D, 0.1)
    admm, lines, image = sc.MMVBPDN(D, 0.1, method="admm"), sc.TV1D(3), sc.TV2D(0.5)
    return [
        lambda: first_iterations(conv, IMAGE, 8).x,
        lambda: first_iterations(conv, IMAGE[:50], 8).x,
        lambda: exact.solve(S).x,
        lambda: first_iterations(admm, S, 8).x,
        lambda: lines.solve(np.tile(S.ravel(), 3)).x,
        lambda: first_iterations(image, S, 8).x,
    ]


def python(program, **environment):
    command = [sys.executable, "-c", program]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def output(process):
    printed = process.communicate(timeout=200)[0]
    assert process.returncode == 0
    return printed.strip()


def test_many_threads_get_the_serial_answers():
    expected = [job() for job in jobs()]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda job: job(), jobs() * 4))

    for answer, reference in zip(found, expected * 4, strict=True):
        assert_allclose(answer, reference, atol=1e-12)


def test_the_number_of_threads_changes_only_rounding(threads):
    answers = []
    for count in (1, 5):
        threads(count)
        answers.append([job() for job in jobs()] + [sc.denoise(IMAGE, 0.7)])

    for one, many in zip(*answers, strict=True):
        assert_allclose(many, one, atol=1e-10)


def test_fork_after_a_solve_spawn_and_joblib(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import multiprocessing, joblib, numpy as np, sparsecode as sc\n"
        "def solve(_=None):\n"
        "    image = np.random.default_rng(0).standard_normal((100, 130))\n"
        "    return sc.ConvBPDN(sc.dct_filters(), 2.0).solve(image).objective\n"
        "if __name__ == '__main__':\n"
        "    found = [solve()]\n"
        "    for way in ('fork', 'spawn'):\n"
        "        with multiprocessing.get_context(way).Pool(2) as pool:\n"
        "            found += pool.map(solve, range(2))\n"
        "    found += joblib.Parallel(2)(joblib.delayed(solve)() for _ in range(2))\n"
        "    print(len(found), len(set(found)))\n"
    )
    environment = os.environ | {"SPARSECODE_NUM_THREADS": "2"}

    assert (
        output(
            subprocess.Popen(
                [sys.executable, script], env=environment, stdout=subprocess.PIPE, text=True
            )
        )
        == "7 1"
    )


SMALL = "import sparsecode as s; print(s.functions.L1().prox([3, -0.5], 1).tolist(), s.__file__)"


def test_several_processes_can_fill_a_cold_cache(tmp_path):
    racing = [python(SMALL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]
    printed = [*map(output, racing), output(python(SMALL, NUMBA_CACHE_DIR=str(tmp_path)))]

    assert all(line.startswith("[2.0, 0.0]") for line in printed)
    assert list(tmp_path.rglob("*.nbi"))


def installed_in(folder):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(sc.__file__).parent, folder / "sparsecode", ignore=ignore)


def test_an_upgrade_of_a_file_that_a_kernel_calls_compiles_it_again(tmp_path):
    package = installed_in(tmp_path)
    (package / "callee.py").write_text(
        "from sparsecode.runtime.jit import piece\n@piece\ndef release():\n    return 1\n"
    )
    (package / "caller.py").write_text(
        "from sparsecode.runtime.jit import kernel\nfrom sparsecode.callee import release\n"
        "@kernel\ndef ask():\n    return release()\n"
    )
    program = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); sys.dont_write_bytecode = True\n"
        "from sparsecode.caller import ask; print(ask(), len(ask.stats.cache_hits))"
    )
    printed = [output(python(program, PYTHONPATH="", NUMBA_CACHE_DIR="")) for _ in range(2)]
    old_code = {path: path.read_bytes() for path in package.rglob("*.nbc")}
    (package / "callee.py").write_text((package / "callee.py").read_text().replace("1", "2"))
    printed.append(output(python(program, PYTHONPATH="", NUMBA_CACHE_DIR="")))
    for path, code in old_code.items():  # As when the disk fills up after the index is written.
        path.write_bytes(code)
    printed.append(output(python(program, PYTHONPATH="", NUMBA_CACHE_DIR="")))

    assert printed == ["1 0", "1 1", "2 0", "2 0"]


def test_a_full_or_damaged_cache_means_compiling(tmp_path):
    def solved(prelude=""):
        printed = output(python(prelude + SMALL, NUMBA_CACHE_DIR=str(tmp_path)))
        return printed.startswith("[2.0, 0.0]")

    assert solved("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n")
    assert solved()
    for pattern, damage in [
        ("*.nbc", lambda code: code[:500] + bytes(len(code) - 600) + code[-100:]),
        ("*.nbi", lambda index: index[: len(index) // 2]),
    ]:
        damaged = {path: damage(path.read_bytes()) for path in tmp_path.rglob(pattern)}
        for path, content in damaged.items():
            path.write_bytes(content)

        assert solved()
        assert any(path.read_bytes() != content for path, content in damaged.items())


@pytest.mark.parametrize("early", ["import sparsecode", "pass"])
def test_a_thread_that_outlives_the_script_solves_on_all_its_threads(early):
    program = (
        f"import threading; {early}\n"
        "def job():\n"
        "    threading.main_thread().join()\n"
        "    import numpy as np, sparsecode as sc\n"
        "    noise = np.random.default_rng(0).standard_normal((8, 200_000))\n"
        "    lines = sc.TV1D(1.0).solve(noise)\n"
        "    image = sc.ConvBPDN(sc.dct_filters(), 2.0, method='admm').solve(noise[:, :64])\n"
        "    names = [thread.name for thread in threading.enumerate()]\n"
        "    print(lines.converged, image.converged, 'sparsecode' in names)\n"
        "threading.Thread(target=job).start()\n"
    )
    assert output(python(program, SPARSECODE_NUM_THREADS="2")) == "True True True"


def blas_threads():
    libraries = [each for each in threadpool_info() if each.get("threading_layer") != "disabled"]
    return {each["num_threads"] for each in libraries if each["user_api"] == "blas"}


def test_blas_is_restored_by_whichever_thread_ends_last_and_obeys_the_host_again():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    problem, during = sc.BPDN(D, 0.1, method="admm"), []

    def solve_until(entered, leave):
        def callback(_):
            entered.set()
            leave.wait(60)
            during.append(blas_threads())
            return True

        problem.solve(S[:, 0], callback=callback)

    with threadpool_limits(3, "blas"), ThreadPoolExecutor(2) as pool:
        first = pool.submit(solve_until, first_in, second_in)
        first_in.wait(60)
        second = pool.submit(solve_until, second_in, first_out)
        first.result()
        first_out.set()
        second.result()

        assert (during, blas_threads()) == ([{1}, {1}], {3})
    with ThreadPoolExecutor(1) as pool:
        pool.submit(problem.solve, S[:, 0]).result()
        with threadpool_limits(4, "blas"):
            assert blas_threads() == {4}


def test_a_dictionary_hashes_with_its_facts():
    facts = [("patch", 0.1), ("patch", 0.2), ("conv", 0.1), ("patch", 0.1, (2, 2)), ()]
    dictionaries = [sc.Dictionary(np.eye(4), *each) for each in facts]

    assert len(set(map(joblib.hash, dictionaries))) == len(facts)
    assert joblib.hash(pickle.loads(pickle.dumps(dictionaries[0]))) == joblib.hash(dictionaries[0])


def test_an_installation_with_nowhere_to_write(tmp_path):
    """Files stand where the caches would go, which stops even a superuser."""
    package = installed_in(tmp_path)
    for folder in [package, *filter(Path.is_dir, list(package.rglob("*")))]:
        (folder / "__pycache__").touch()
    nowhere = str(package / "__pycache__" / "home")
    program = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n{SMALL}"
    printed = output(python(program, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere))

    assert printed == f"[2.0, 0.0] {package / '__init__.py'}"


@pytest.mark.parametrize(
    ("problem", "shape"),
    [
        ("sc.ConvBPDN(sc.dct_filters(), 0.1)", (300, 300)),
        ("sc.MMVBPDN(rng.standard_normal((200, 400)), 0.01)", (200, 20_000)),
        ("sc.TV2D(5.0)", (1000, 1000)),
    ],
)
def test_ctrl_c_ends_a_solve_that_would_not_end_and_leaves_the_problem_usable(problem, shape):
    process = python(
        "import signal, numpy as np, sparsecode as sc\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"rng = np.random.default_rng(0); problem, data = {problem}, rng.standard_normal({shape})\n"
        "before = problem.solve(data[:, :20], tol=0.1).objective\n"
        "try:\n"
        "    print('running', flush=True); problem.solve(data, tol=0, max_iter=10**9)\n"
        "except KeyboardInterrupt:\n"
        "    print(problem.solve(data[:, :20], tol=0.1).objective == before)\n"
    )
    assert process.stdout.readline() == "running\n"
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)

    assert output(process) == "True"


def test_ctrl_c_waits_for_the_compiler_so_that_other_threads_can_still_compile(tmp_path):
    program = (
        "import signal, threading, llvmlite.binding.ffi as ffi, sparsecode as sc\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "l1, calls = sc.functions.L1(), iter(range(10**9))\n"
        "interrupt = lambda: next(calls) == 300 and signal.raise_signal(signal.SIGINT)\n"
        "ffi.register_lock_callback(lambda: None, interrupt)\n"  # As LLVM's lock is let go.
        "try:\n"
        "    l1.prox([3.0], 1)\n"
        "except KeyboardInterrupt:\n"
        "    job = lambda: print(sc.TV1D(1).solve([0, 4]).x.tolist())\n"
        "    (thread := threading.Thread(target=job, daemon=True)).start(); thread.join(100)\n"
    )

    assert output(python(program, NUMBA_CACHE_DIR=str(tmp_path))) == "[1.0, 3.0]"


def test_without_pyfftw_and_numbas_internals_only_speed_is_lost(tmp_path):
    program = (
        "import sys, numba.core.caching, numba.core.codegen as codegen, numba.core.cpu as cpu\n"
        "numba.njit(lambda: 0)()\n"
        "sys.modules['pyfftw'] = None\n"
        "del numba.core.caching.IndexDataCacheFile\n"
        "[delattr(kind, '_nrt') for kind in cpu.CPUTargetOptions.__mro__ if '_nrt' in vars(kind)]\n"
        "features = codegen.get_host_cpu_features; del codegen.get_host_cpu_features\n"
        "import sparsecode as sc, sparsecode.runtime.simd\n"
        "codegen.get_host_cpu_features = features\n"
        "blurred = sc.operators.Convolution([1, 2, 1], (3,)) @ sc.TV1D(1).solve([0, 4, 0]).x\n"
        "print(blurred.round(9).tolist())"
    )

    assert output(python(program, NUMBA_CACHE_DIR=str(tmp_path))) == "[5.0, 6.0, 5.0]"
    assert not list(tmp_path.rglob("*.nbi"))


def test_global_settings_are_left_as_they_were():
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return (
            [each["num_threads"] for each in threadpool_info()],
            np.geterr(),
            legacy[1].tolist(),
            legacy[2],
        )

    jobs()[2]()
    with threadpool_limits(2, "blas"), np.errstate(over="raise"):
        before = state()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda job: job(), jobs()))
        sc.learn_dictionary(S, 4, 0.1, n_iter=2, seed=None)
        with pytest.raises(ZeroDivisionError):
            sc.MMVBPDN(D, 0.1).solve(S, callback=lambda _: 1 / 0)

        assert state() == before


def test_a_thousand_solves_do_not_grow_memory():
    conv, dense, image = (
        sc.ConvBPDN(sc.dct_filters((3, 3)), 1.0),
        sc.MMVBPDN(D, 0.1),
        IMAGE[:40, :40],
    )

    def resident_after(count):
        for _ in range(count):
            first_iterations(conv, image, 2)
            dense.solve(S[:, :100])
        gc.collect()
        return psutil.Process().memory_info().rss

    before = resident_after(50)
    assert resident_after(1000) - before < 10e6  # One leaked result each would be 200 MB.
