"""Time limits, signals, threads and copies."""

import copy
import gc
import pickle
import signal
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pytest import approx
from support import METHODS, optimum, solve, values, wishes
from threadpoolctl import threadpool_info, threadpool_limits

import pyomo_share as ps
from pyomo_share.backends import simultaneous
from pyomo_share.deadline import Deadline
from pyomo_share.executors import waiting
from pyomo_share.numerics.thread_bound import ThreadBound


def test_the_limit_holds_while_the_model_is_read():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1000))
    m.gain = pyo.Objective(expr=sum(-(x**2) for x in m.x.values()), sense=pyo.maximize)
    m.limit = pyo.Constraint(expr=sum(m.x.values()) >= 1)
    ps.share(m.limit)
    results = solve(m, timelimit=0, tee=True)
    assert (results.share.status, results.problem.sense) == ("maxTimeLimit", pyo.maximize)
    assert "still being read" in str(results.share)
    assert results.share.prices.empty and results.share.history.empty and results.share.variables.empty
    assert pickle.loads(pickle.dumps(results.share)).rounds == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_step_that_cannot_be_stopped_is_left_behind(method, monkeypatch):
    released, finished, build = threading.Event(), threading.Event(), simultaneous.model_function

    def stuck(structure):
        released.wait(60)
        finished.set()
        return build(structure)

    monkeypatch.setattr(waiting, "_GRACE_SECONDS", 0.0)
    monkeypatch.setattr(simultaneous, "model_function", stuck)
    solver, m = pyo.SolverFactory("dual_share", method=method), wishes()
    share = solver.solve(m, timelimit=0.05).share
    assert (share.status, finished.is_set(), values(m)) == ("maxTimeLimit", False, [None] * 3)
    released.set()
    assert solver.solve(m, timelimit=600).share.objective == approx(28, rel=1e-4)


@pytest.fixture
def on_sigterm():
    earlier = signal.getsignal(signal.SIGTERM)
    yield lambda handler: signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGTERM, earlier)


def raiser(fault):
    def handler(*_):
        raise fault

    return handler


@pytest.mark.parametrize("fault", [SystemExit, TimeoutError, KeyboardInterrupt])
def test_what_a_signal_handler_raises_inside_casadi_gets_through(fault, on_sigterm, monkeypatch, capfd):
    expired, sent = Deadline.expired.fget, []

    def signal_from_within_ipopt(deadline):
        if not sent and any("casadi" in frame.filename for frame in traceback.extract_stack()):
            sent.append(True)
            signal.raise_signal(signal.SIGTERM)
        return expired(deadline)

    on_sigterm(handler := raiser(fault))
    monkeypatch.setattr(Deadline, "expired", property(signal_from_within_ipopt))
    with pytest.raises(fault):
        solve(m := wishes(), method="monolithic")
    assert (values(m), signal.getsignal(signal.SIGTERM)) == ([None] * 3, handler)
    assert capfd.readouterr() == ("", "")


def test_a_callback_may_catch_what_its_handler_raises(on_sigterm):
    def callback(progress):
        with pytest.raises(TimeoutError):
            signal.raise_signal(signal.SIGTERM)

    on_sigterm(raiser(TimeoutError))
    assert optimum(wishes(), callback=callback).objective == approx(28, rel=1e-4)


@pytest.mark.parametrize("settings", [{}, {"method": "monolithic", "block_solver": "highs"}])
def test_one_solver_in_several_threads(settings):
    solver = pyo.SolverFactory("dual_share", warmstart=True, **settings)
    models = {capacity: wishes(capacity) for capacity in range(1, 10)}
    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = [library["num_threads"] for library in threadpool_info()]
        list(pool.map(solver.solve, models.values()))
        assert [library["num_threads"] for library in threadpool_info()][: len(before)] == before
    assert [m.dual[m.limit] for m in models.values()] == approx([(c - 13) / 0.875 for c in models], rel=1e-3)
    assert gc.isenabled()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))])
def test_a_used_solver_can_be_copied_with_its_prices(duplicate):
    solver, m = pyo.SolverFactory("dual_share", method="subgradient"), wishes()
    cold = solver.solve(m).share
    warm = duplicate(solver).solve(m, warmstart=True).share
    assert (warm.method, warm.objective) == ("subgradient", approx(28, rel=1e-4))
    assert warm.rounds < cold.rounds


def test_a_thread_bound_object_is_freed_by_its_own_thread():
    freed_in = []

    class Item:
        def __del__(self):
            freed_in.append(threading.get_ident())

    with ThreadPoolExecutor(1) as pool:
        home = pool.submit(threading.get_ident).result()
        holder = pool.submit(lambda: ThreadBound(Item())).result()
        assert (holder.get(), pool.submit(lambda bound: type(bound.get()), holder).result()) == (None, Item)
        del holder
    assert freed_in == [home]
