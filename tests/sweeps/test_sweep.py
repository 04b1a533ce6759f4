import contextlib
import csv
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import control as ct
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import normopt
from normopt import InvalidProblemError, Problem
from normopt.budget import one_thread
from tests.support import scalar_design, scalar_optimum

GRID = {"pole": [1.0, -2.0], "weight": np.array([0.5, np.nan, 2.0])}


def assert_grid_is_solved(table):
    assert [row.point["pole"] for row in table] == [1, 1, 1, -2, -2, -2]
    assert table["status"].tolist() == ["optimal", "error", "optimal"] * 2
    np.testing.assert_allclose(table["norm"], [scalar_optimum(**point) for point in table.points], rtol=1e-6)
    assert isinstance(table[1].error, InvalidProblemError)
    assert table.designs[1] is None
    assert table.designs[0].controller.nstates == 1


def test_in_this_process():
    table = normopt.sweep(scalar_design, GRID)
    assert_grid_is_solved(table)
    assert table.columns == ("pole", "weight", "status", "norm", "lower_bound", "gap", "order", "seconds", "error")
    assert "InvalidProblemError: control_weight holds NaN" in str(table)
    assert repr(table) == "<Sweep over pole, weight: 6 points; 2 error, 4 optimal>"
    assert table.where(pole=-2, weight=2).designs == table[5:].designs == [table[-1].design]


def test_a_list_of_points_may_name_different_parameters():
    table = normopt.sweep(scalar_design, [{"pole": 1}, {"pole": 2, "weight": 3}])
    np.testing.assert_array_equal(table["weight"], [np.nan, 3])
    assert table[0].design.norm == pytest.approx(scalar_optimum(1))


def test_workers_take_lambdas_and_systems_and_outlive_anything_a_point_does():
    lag, parent = ct.ss(ct.tf(1, [1, -1])), os.getpid()

    class Awkward(Exception):
        def __init__(self, first, second):
            super().__init__(first + second)

    def point(mode):
        assert os.getpid() != parent
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        if mode == "dies":
            os._exit(3)
        if mode == "awkward":
            raise Awkward("two ", "parts")
        return normopt.synthesize(Problem.disturbance_attenuation(lag, [[mode != "fixed"]]), "h2")

    table = normopt.sweep(lambda mode: point(mode), {"mode": ["a", "awkward", "fixed", "dies", "b"]}, workers=2)
    np.testing.assert_allclose(table["norm"][[0, 4]], scalar_optimum(1))
    assert "Awkward: two parts" in str(table[1].error)
    assert table[2].error.fixed_modes == pytest.approx([1])
    assert "process died" in str(table[3].error)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_standard_executors(kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, mp_context=spawn) as executor:
        assert_grid_is_solved(normopt.sweep(lambda **point: scalar_design(**point), GRID, executor=executor))
        assert executor.submit(abs, -1).result() == 1


def test_a_dask_cluster(tmp_path):
    from dask.distributed import Client, LocalCluster

    def counted(problem):
        (tmp_path / os.urandom(8).hex()).touch()
        return normopt.synthesize(problem, "h2")

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert_grid_is_solved(normopt.sweep(scalar_design, GRID, executor=client.get_executor()))
        same_thrice = normopt.sweep(
            counted, {"problem": [scalar_design(1).problem] * 3}, executor=client.get_executor()
        )
        with pytest.raises(InvalidProblemError, match="get_executor"):
            normopt.sweep(scalar_design, GRID, executor=client)
    np.testing.assert_allclose(same_thrice["norm"], scalar_optimum(1))
    assert len(list(tmp_path.iterdir())) == 3


def test_overlapping_calls_give_the_blas_threads_back():
    with threadpool_limits(2):
        before = [pool["num_threads"] for pool in threadpool_info()]
        first, second = one_thread(), one_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert [pool["num_threads"] for pool in threadpool_info()] == before


def test_a_function_that_cannot_be_sent_fails_each_point():
    lock = threading.Lock()
    table = normopt.sweep(lambda pole: lock and scalar_design(pole), {"pole": [1, 2]}, workers=1)
    assert all("pickl" in text.lower() for text in table["error"])


def test_a_result_that_is_no_design():
    assert "must return a Design, not float" in str(normopt.sweep(lambda x: 1.0, {"x": [1]}).errors[0])


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"pole": 1.0}, {}, "put it in a list"),
        ({"pole": "abc"}, {}, "put it in a list"),
        ({"pole": {1, 2}}, {}, "no order"),
        ({"pole": []}, {}, "has 0 points"),
        ({"pole": range(10**4), "weight": range(10**4)}, {}, "has 100000000 points"),
        ([1, 2], {}, "no point of a grid"),
        ({"pol": [1]}, {}, "do not fit the grid's names"),
        ({"pole": [1]}, {"workers": 0}, "workers must be"),
        ({"pole": [1]}, {"workers": 2, "executor": ThreadPoolExecutor()}, "either"),
    ],
)
def test_bad_arguments(grid, options, message):
    with pytest.raises(InvalidProblemError, match=message):
        normopt.sweep(scalar_design, grid, **options)


def test_the_bar_appears_when_asked(capsys):
    normopt.sweep(scalar_design, GRID)
    assert not capsys.readouterr().err
    normopt.sweep(scalar_design, GRID, progress=True)
    assert "6/6" in capsys.readouterr().err


def test_csv_keeps_text_as_text_and_numbers_exact(tmp_path):
    labels = ["=1+1", " +cmd", "-x", "@sum", "\tx", 'a,"b"\nc', "größe", -1.5]
    table = normopt.sweep(lambda **_: scalar_design(1), {"=label": labels, "norm": ["h2"]})
    table.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["'=label"] for row in rows] == [f"'{label}" for label in labels[:5]] + [*labels[5:7], "-1.5"]
    assert (rows[0]["norm"], float(rows[0]["design_norm"]), rows[0]["error"]) == ("h2", table[0].design.norm, "")


def test_pandas(monkeypatch):
    table = normopt.sweep(scalar_design, GRID)
    frame = table.to_pandas()
    assert tuple(frame.columns) == table.columns
    assert frame["norm"].max() == np.nanmax(table["norm"])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        table.to_pandas()


@pytest.mark.skipif(os.name != "posix", reason="it needs SIGKILL")
def test_the_workers_of_a_killed_sweep_end(tmp_path):
    script = (
        "import os, pathlib, sys, time, normopt\n"
        "def point(k, path=sys.argv[1]):\n"
        "    pathlib.Path(path).write_text(str(os.getpid()))\n"
        "    os.kill(os.getppid(), 9)\n"
        "    raise ValueError('x' * 10**7)\n"
        "normopt.sweep(point, {'k': [0]}, workers=1)"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "pid"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        timeout=100,
    )
    with contextlib.suppress(psutil.NoSuchProcess):
        worker = psutil.Process(int((tmp_path / "pid").read_text()))
        for _ in range(300):
            if worker.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.1)
        worker.kill()
        pytest.fail("the worker lives on")
