"""Workers see the caller's defaults of python-control, and nobody else does."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import control as ct
import pytest
import scipy.linalg

import normopt
from normopt.workers import in_order, read_runner


@pytest.fixture
def sampled_by_default():
    with ct.config.defaults({"control.default_dt": True}):
        yield


def default_dt():
    return ct.ss(0.5, 1, 1, 0).dt


def design(a):
    return normopt.synthesize(normopt.Problem.disturbance_attenuation(ct.ss(a, 1, 1, 0)), "h2")


def test_workers_build_the_callers_plant(sampled_by_default):
    result = normopt.sweep(design, {"a": [0.5]}, workers=1)[0].design
    loop = result.closed_loop
    gramian = scipy.linalg.solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T)
    assert result.problem.dt is True
    assert result.norm**2 == pytest.approx((loop.C @ gramian @ loop.C.T + loop.D @ loop.D.T).trace())


def test_an_executor_gets_the_defaults_for_each_call_only(sampled_by_default, tmp_path, monkeypatch):
    (tmp_path / "plant_at_import.py").write_text("import control\nG = control.ss(0.5, 1, 1, 0)\ndef dt(): return G.dt")
    monkeypatch.syspath_prepend(tmp_path)
    import plant_at_import

    form = normopt.Tunable(lambda k: ct.ss(0.1, 1, k, 0), k=0.1)
    problem = normopt.Problem.disturbance_attenuation(ct.ss(0.5, 1, 1, 0))
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as executor:
        run = read_runner(None, executor)
        assert list(in_order(run, [lambda: default_dt(), plant_at_import.dt])) == [True, True]
        assert executor.submit(eval, "__import__('control').config.defaults['control.default_dt']").result() == 0
        away = normopt.tune(problem, "h2", form, starts=2, executor=executor)
    assert away.norm == pytest.approx(normopt.tune(problem, "h2", form, starts=2).norm)


def test_calls_side_by_side_keep_their_defaults_apart():
    all_inside = threading.Barrier(3, timeout=60)
    table = ct.config.defaults.data

    def while_the_others_run():
        all_inside.wait()
        dt = default_dt()
        all_inside.wait()
        return dt

    def caller(dt):
        ct.set_defaults("control", default_dt=dt)
        return next(in_order(run, [while_the_others_run]))

    with ThreadPoolExecutor(5) as executor:
        run = read_runner(None, executor)
        bystander = executor.submit(while_the_others_run)
        assert list(in_order(run, [lambda: caller(0.1), lambda: caller(0.2)])) == [0.1, 0.2]
        assert bystander.result() == 0
    assert ct.config.defaults.data is table
    assert default_dt() == 0
