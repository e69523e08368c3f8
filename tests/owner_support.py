"""Owners and coordinators in real processes on loopback, with models whose answers are known."""

import json
import multiprocessing
import os
import signal
import socket
import threading
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

import pyomo_share as ps

PATIENCE = 120  # seconds, after which a test has failed
EVERY_METHOD = ["subgradient", "admm", "aladin", "interior_point"]
# As in support.wishes: with 6 to share, the price is 8 and x = (-1, 2, 5).
WISHES = {"north": (1, 3), "south": (2, 4), "east": (4, 6)}
SHARES = {"north": -1, "south": 2, "east": 5}

# Forks of a server that has done the imports start in no time.
PROCESSES = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
if os.name == "posix":
    PROCESSES.set_forkserver_preload(
        ["pandas", "pytest", "pyomo_share.owners.owner", "pyomo_share.owners.site_run"]
    )


def wisher(weight, wish, brings=0.0, name="steam", row=lambda m, brings: m.hidden_x <= brings, **variable):
    m = pyo.ConcreteModel()
    m.hidden_x = pyo.Var(**variable)
    m.hidden_cost = pyo.Objective(expr=weight * (m.hidden_x - wish) ** 2)
    m.hidden_row = pyo.Constraint(expr=row(m, brings))
    ps.share(m.hidden_row, name=name)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def coordinator(folder, owners=WISHES, limits=None):
    return ps.Coordinator(folder, owners, {"steam": 6} if limits is None else limits, "127.0.0.1:0")


class Process:
    """Calls a function in a process of its own."""

    def __init__(self, function, *arguments, **keywords):
        self._pipe, theirs = PROCESSES.Pipe(duplex=False)
        self._process = PROCESSES.Process(target=_report, args=(theirs, function, arguments, keywords))
        self._process.start()
        theirs.close()

    def result(self):
        """What the function returned, or the ShareError that it raised."""
        assert self._pipe.poll(PATIENCE)
        return self._pipe.recv()

    def join(self):
        self._process.join(PATIENCE)
        return self._process.exitcode

    def kill(self):
        self._process.kill()
        self._process.join()


def _report(pipe, function, arguments, keywords):
    try:
        pipe.send(function(*arguments, **keywords))
    except ps.ShareError as error:
        pipe.send(error)


def solve_as_owner(build, invitation, **settings):
    model = build()
    share = pyo.SolverFactory("dual_share").solve(
        model, join=invitation, **{"timelimit": PATIENCE} | settings
    )
    return SimpleNamespace(
        share=share.share,
        values={variable.name: variable.value for variable in model.component_data_objects(pyo.Var)},
        duals={row.name: dual for row, dual in getattr(model, "dual", {}).items()},
    )


def coordinate_until_killed(folder, last_round):
    def die(progress):
        if progress.round == last_round:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    with coordinator(folder) as site:
        site.solve(callback=die, timelimit=PATIENCE)


def edited(invitation, **changes):
    """The path of a copy of an invitation, with some keys changed."""
    copy = Path(invitation).with_suffix(".edited")
    copy.write_text(json.dumps(json.loads(Path(invitation).read_text()) | changes))
    return copy


def host_and_port(address):
    host, port = address.split(":")
    return host, int(port)


class Relay:
    """Passes connections on to a coordinator, keeps the bytes, and can lose a reply along with the line."""

    def __init__(self, address):
        self._target, self._listener = host_and_port(address), socket.create_server(("127.0.0.1", 0))
        self.address, self.connections, self.heard = f"127.0.0.1:{self._listener.getsockname()[1]}", 0, b""
        self.loses_next_reply = False
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.create_connection(self._target)
                self.connections += 1
                for ends in (near, far, True), (far, near, False):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink, is_from_owner):
        with source, suppress(OSError):
            while data := source.recv(2**16):
                self.heard += data
                if is_from_owner and self.loses_next_reply and len(data) > 80:  # longer than a ping
                    self.loses_next_reply = False
                    source.shutdown(socket.SHUT_RDWR)
                    break
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class Owners:
    """Starts owners for the invitations in a folder, and leaves none running."""

    def __init__(self, folder):
        self.folder, self.started, self.all = folder, {}, []

    def start(self, name, build=None, invitation=None, **settings):
        build = build or partial(wisher, *WISHES[name])
        process = Process(solve_as_owner, build, invitation or self.folder / f"{name}.json", **settings)
        self.started[name] = process
        self.all.append(process)
        return process

    def start_all(self, but=(), **settings):
        for name in WISHES.keys() - set(but):
            self.start(name, **settings)

    def results(self):
        return {name: process.result() for name, process in self.started.items()}

    def close(self):
        for process in self.all:
            process.kill()


@pytest.fixture
def owners(tmp_path):
    with closing(Owners(tmp_path / "site")) as started:
        yield started


def assert_wishes_met(share, results):
    assert "did not confirm" not in share.message
    assert (share.status, share.prices["price"].to_dict()) == (
        "optimal",
        {"steam": pytest.approx(8, rel=1e-3)},
    )
    assert {name: r.values["hidden_x"] for name, r in results.items()} == pytest.approx(SHARES, abs=1e-3)
