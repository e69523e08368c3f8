"""Worker processes, and a Dask cluster on loopback."""

import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import psutil
import pyomo.environ as pyo
import pytest
from distributed import Client, Event, LocalCluster
from dynamic_models import discretize, tanks
from pytest import approx
from reactors import plant
from support import METHODS, REACTORS, optimum, solve, values, wishes, with_duals

import pyomo_share as ps
from pyomo_share.executors.processes import ProcessLink

CASE = REACTORS["fixed"][22]


def reactors():
    return with_duals(plant(CASE["starts"], CASE["dt"]))


def workers_of(parent):
    children = psutil.Process(parent).children()
    return [
        p for p in children if p.status() != "zombie" and "serve_standard_streams" in "".join(p.cmdline())
    ]


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_all_executors_give_the_same_answer(method, client):
    here, models = reactors(), [reactors(), reactors()]
    rounds = optimum(here, method=method).rounds
    for model, place in zip(models, [{"workers": 2}, {"client": client}], strict=True):
        share = optimum(model, method=method, **place)
        assert (share.rounds, share.objective) == (rounds, approx(CASE["objective"], rel=1e-4))
        assert values(model) == approx(values(here), abs=1e-7)
        assert list(model.dual.values()) == approx(list(here.dual.values()), abs=1e-7)
    assert not workers_of(os.getpid())


def test_more_workers_than_subsystems_with_shooting_and_free_times():
    m = discretize(tanks(running_cost=lambda b, t: b.u[t] ** 2 + 1, until=lambda b, t: b.x[t] >= 2), dt=1)
    share = optimum(m, workers=3, backend="shooting", final_times="search", check=True)
    assert share.final_times == {"tank[0]": 2, "tank[1]": 4}


def test_refusals_and_failures_cross_processes():
    m = discretize(tanks(), dt=1)
    m.tank[1].periodic = pyo.Constraint(expr=m.tank[1].u[3] == m.tank[1].x[6])
    with pytest.raises(ps.ShareError, match=r"tank\[1\]\.periodic"):
        solve(m, workers=2, backend="shooting")
    m.tank[1].impossible = pyo.Constraint(expr=m.tank[1].x[6] >= 9)
    assert "on their own: tank[1]" in solve(m, workers=2).share.message
    assert not workers_of(os.getpid())


@pytest.mark.parametrize("method", ["admm", "aladin", "interior_point"])
def test_a_killed_process_is_replaced(method):
    def kill(progress):
        if progress.round == 3:
            workers_of(os.getpid())[0].kill()

    share = optimum(reactors(), method=method, workers=2, callback=kill)
    assert share.rounds > 3
    assert share.objective == approx(CASE["objective"], rel=1e-4)


def test_a_killed_dask_worker_is_replaced(client):
    def kill(progress):
        if progress.round == 3:
            psutil.Process(min(client.run(os.getpid).values())).kill()

    share = optimum(reactors(), client=client, callback=kill)
    assert share.objective == approx(CASE["objective"], rel=1e-4)
    client.wait_for_workers(2)


def test_workers_that_keep_dying_end_the_run(monkeypatch):
    monkeypatch.setattr("pyomo_share.executors.processes._BOOTSTRAP", "raise SystemExit")
    share = solve(wishes(), workers=2).share
    assert share.status == "solverFailure"
    assert "worker was lost" in share.message


def test_workers_ignore_the_working_folder_and_early_output(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text("print('welcome', end='', flush=True)\n")
    for name in "signal", "queue":
        (tmp_path / f"{name}.py").write_text("raise SystemExit\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    assert optimum(wishes(), workers=2).objective == approx(28, rel=1e-4)


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
def test_a_worker_that_hangs_is_not_waited_for():
    solver, calls = pyo.SolverFactory("dual_share"), []

    def freeze_and_interrupt(progress):
        calls.append(progress.round)
        workers_of(os.getpid())[0].suspend()
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        share = solver.solve(wishes(), workers=2, callback=freeze_and_interrupt).share
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert (share.status, calls, workers_of(os.getpid())) == ("userInterrupt", [1], [])


class Sleeper:
    """Takes ten minutes to unpickle, in a child process of the worker."""

    def __reduce__(self):
        return subprocess.run, ([sys.executable, "-c", "import time; time.sleep(600)"],)


@pytest.mark.skipif(os.name != "posix", reason="it needs process groups")
def test_a_worker_in_mid_call_ends_with_its_input_and_takes_its_solver_along():
    with closing(ProcessLink()) as link:
        worker = psutil.Process(link._process.pid)
        pickle.dump((pickle.dumps(Sleeper()), math.inf), link._process.stdin)
        link._process.stdin.flush()
        while not (children := [p for p in worker.children() if "sleep(600)" in "".join(p.cmdline())]):
            assert link._process.poll() is None
            time.sleep(0.05)
        link._process.stdin.close()  # as the death of the coordinator does
        link._process.wait(60)
        assert all(p.status() == "zombie" for p in psutil.wait_procs(children, timeout=1)[1])


@contextmanager
def threaded_cluster(workers):
    where = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **where)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_an_adaptive_cluster_starts_from_no_workers():
    with threaded_cluster(0) as client:
        with pytest.raises(ps.ShareError, match="no workers"):
            solve(wishes(), client=client)
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=1000)
        assert optimum(wishes(), client=client).objective == approx(28, rel=1e-4)


def test_busy_dask_workers_are_passed_over_or_given_up():
    with threaded_cluster(2) as client:
        released, others = Event(client=client), []

        def occupy(worker):
            others.append(client.submit(Event.wait, released, workers=[worker], pure=False))
            while not client.processing()[worker]:
                time.sleep(0.01)

        try:
            first, second = client.nthreads()
            occupy(first)
            assert optimum(wishes(), client=client).objective == approx(28, rel=1e-4)
            occupy(second)
            assert solve(wishes(), client=client, timelimit=0.1).share.status == "maxTimeLimit"
        finally:
            released.set()
        assert all(client.gather(others))


SCRIPT = """
import sys
sys.path.append({tests!r})
from support import solve, wishes

def wait(progress):
    if progress.round == 2:
        print("running", flush=True)
        sys.stdin.readline()

print(solve(wishes(), workers=2, callback=wait).share.status)
"""


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize(
    ("sent", "printed"), [(None, "optimal"), ("SIGINT", "userInterrupt"), ("SIGKILL", "")]
)
def test_a_script_with_no_main_guard_leaves_no_process(tmp_path, sent, printed):
    (tmp_path / "script.py").write_text(SCRIPT.format(tests=str(Path(__file__).parent)))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # A shell starts background jobs with Ctrl-C ignored, and children would inherit that.
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **pipes,
    ) as script:
        assert script.stdout.readline() == "running\n"
        workers = workers_of(script.pid)
        assert len(workers) == 2
        if sent:
            script.send_signal(getattr(signal, sent))
        assert script.communicate("\n")[0].strip() == printed
    assert all(p.status() == "zombie" for p in psutil.wait_procs(workers, timeout=3)[1])
