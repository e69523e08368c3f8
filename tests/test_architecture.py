"""What the coordinator gets to know, and which stage may import what."""

import ast
from enum import Enum
from pathlib import Path

import numpy as np
import pytest
from dynamic_models import discretize, tanks
from support import optimum

import pyomo_share
from pyomo_share import messages
from pyomo_share.agents.host import Host

PACKAGE = Path(pyomo_share.__file__).parent
STAGES = [
    "numerics",
    "modeling",
    "decompose",
    "backends",
    "solvers",
    "agents",
    "executors",
    "coordinator",
    "methods",
    "results",
    "solving",
    "owners",
    "plugin",
]


def exchanges(monkeypatch, method):
    """Each request to the first sub-system, with its reply."""
    seen, ask = [], Host.ask

    def overhear(host, requests):
        replies = ask(host, requests)
        seen.append((requests[0], replies[0]))
        return replies

    monkeypatch.setattr(Host, "ask", overhear)
    optimum(discretize(tanks(capacity=1.5), dt=1), method=method)
    return seen


@pytest.mark.parametrize("method", ["subgradient", "admm"])
def test_rounds_carry_resource_use_and_a_status_only(method, monkeypatch):
    survey, *rounds, resurvey, audit, report = exchanges(monkeypatch, method)
    assert [type(request).__name__ for request, _ in (survey, resurvey, audit, report)] == [
        "Survey",
        "Survey",
        "Audit",
        "Report",
    ]
    assert len(rounds) > 2
    for request, reply in rounds:
        assert (type(request), reply._fields, reply.use.shape) == (messages.Quote, ("status", "use"), (4,))
        assert method == "admm" or not request.penalty.any()


@pytest.mark.parametrize("method", ["admm", "aladin", "interior_point"])
def test_messages_are_plain_numbers(method, monkeypatch):
    def is_plain(message):
        if isinstance(message, tuple):
            return all(map(is_plain, message))
        return message is None or isinstance(message, Enum) or np.asarray(message).dtype.kind in "bif"

    assert all(map(is_plain, exchanges(monkeypatch, method)))


def imports(path):
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    return [node.module for node in nodes if isinstance(node, ast.ImportFrom)] + [
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    ]


@pytest.mark.parametrize("stage", STAGES[:-1])
def test_no_stage_imports_a_later_one(stage):
    later = tuple(f"pyomo_share.{name}" for name in STAGES[STAGES.index(stage) + 1 :])
    modules = [module for path in (PACKAGE / stage).rglob("*.py") for module in imports(path)]
    assert modules
    assert not [module for module in modules if module.startswith(later)]


def test_methods_know_sub_systems_only_through_messages():
    roots = {
        ".".join(m.split(".")[: 1 + m.startswith("pyomo_share")])
        for stage in ("coordinator", "methods")
        for p in (PACKAGE / stage).rglob("*.py")
        for m in imports(p)
    }
    assert "pyomo_share.messages" in roots
    assert not roots & {"pyomo", "casadi", *(f"pyomo_share.{stage}" for stage in STAGES[1:7])}
