"""What goes over the wire, and what happens to those who send something else."""

import importlib
import json
import logging
import math
import pkgutil
import socket
from contextlib import suppress
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from owner_support import (
    PATIENCE,
    WISHES,
    assert_wishes_met,
    coordinator,
    edited,
    host_and_port,
    owners,  # noqa: F401
    wisher,
)
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

import pyomo_share as ps
from pyomo_share import messages
from pyomo_share.messages import Audit, Offer, Quote, Report, Sizes, Status, Survey, TellCost
from pyomo_share.messages.aladin import LocalModel, Propose
from pyomo_share.messages.newton import Linearisation, NewtonStart, SparseSlope
from pyomo_share.owners import codec, protocol, server
from pyomo_share.owners.codec import Codec, Forbidden
from pyomo_share.owners.disclosure import EXCHANGES, FIELDS, NEVER
from pyomo_share.owners.invitation import Invitation
from pyomo_share.owners.pool import pool
from pyomo_share.owners.protocol import Malformed

# ruff: noqa: F811
ADMM, QUOTE = Codec("admm", rows=2, horizons=3), Quote(np.ones(2), np.ones(2), np.zeros(2))


def test_every_message_is_in_the_table_with_all_its_fields():
    """If this fails, decide in disclosure.py whether the change may leave an owner, and raise the version."""
    names = [f"{messages.__name__}.{found.name}" for found in pkgutil.iter_modules(messages.__path__)]
    kinds = {
        kind
        for module in [messages, *map(importlib.import_module, names)]
        for kind in vars(module).values()
        if hasattr(kind, "_fields") and kind.__module__ == module.__name__
    }
    assert {kind.__name__ for kind in kinds - FIELDS.keys()} == NEVER
    assert {kind: set(kind._fields) for kind in FIELDS} == {
        kind: set(fields) for kind, fields in FIELDS.items()
    }


def leaves(value, key=""):
    """Each number, word and flag in a JSON value, with the key that it stands under."""
    if isinstance(value, dict):
        return [leaf for name, member in value.items() for leaf in leaves(member, name)]
    return (
        [leaf for member in value for leaf in leaves(member, key)]
        if isinstance(value, list)
        else [(key, value)]
    )


def plant_with_secrets():
    m = wisher(1, 3, initialize=0.5)
    m.hidden_block = pyo.Block()
    m.hidden_block.hidden_state = state = pyo.Var(initialize=700)
    m.hidden_block.hidden_law = pyo.Constraint(expr=state == 731.25 + 17 * m.hidden_x)
    m.hidden_cost.expr += 4321.5
    return m


@pytest.mark.parametrize("method", ["subgradient", "admm"])
def test_nothing_private_is_in_the_bytes_sent(method, owners, tmp_path, monkeypatch, caplog):
    """The bytes are taken where they arrive, so the owner's own transcript is tested too."""
    arrived = []
    for name in "read_hello", "read_from_owner":
        read = getattr(protocol, name)
        monkeypatch.setattr(protocol, name, lambda data, read=read: arrived.append(data) or read(data))
    with caplog.at_level(logging.DEBUG), coordinator(owners.folder) as site:
        owners.start_all(but=["north"])
        owners.start("north", plant_with_secrets, transcript=tmp_path / "north", logfile=tmp_path / "log")
        share = site.solve(method=method, transcript=tmp_path / "all", timelimit=PATIENCE)
    assert_wishes_met(share, results := owners.results())
    assert results["north"].share.objective == pytest.approx(4321.5 + 16, rel=1e-5)

    assert not any(b"hidden" in data for data in arrived)
    sent = [leaf for data in arrived for leaf in leaves(json.loads(data))]
    assert {key for key, _ in sent} == {
        *("kind", "version", "visit", "allow", "number"),
        *("name", "resource", "lower", "upper", "rows", "horizons"),
        *("status", "use", "use_scale", "cost_scale", "own_cost", "holds"),
        "answers",  # the error measure of an Audit
    }
    sizes = [size for key, size in sent if key in ("use_scale", "cost_scale", "own_cost") and size]
    assert sizes and all(abs(math.log10(size) - round(math.log10(size))) < 1e-12 for size in sizes)
    assert not [
        number for _, number in sent if isinstance(number, float) and 600 < number < 5000 and number != 1e3
    ]

    lines = [json.loads(line) for line in (tmp_path / "north").read_text().splitlines()]
    own = [line["message"] for line in lines if line["direction"] == "sent"]
    assert len(own) == len(arrived) / 3 and all(message in map(json.loads, arrived) for message in own)
    received = [leaf for line in lines if line["direction"] == "received" for leaf in leaves(line["message"])]
    assert {key for key, _ in received} <= {
        *("kind", "number", "method", "tol", "step", "outcome", "binding"),
        *("price", "penalty", "target", "with_cost", "row_size", "cost_scale", "cost_ceiling"),
        *("as_modelled", "price_noise"),
    }
    records = caplog.text + "".join((tmp_path / name).read_text() for name in ("north", "log", "all"))
    assert not any(Invitation.read(owners.folder / f"{name}.json").secret in records for name in WISHES)


@pytest.mark.parametrize("kind", ["TellCost", "Report", "Propose"])
def test_an_owner_enforces_its_consent_on_each_message(kind, owners, tmp_path, monkeypatch):
    """Against a coordinator that announces ADMM, and then asks for more."""
    monkeypatch.setattr(Codec, "write_request", lambda *_: {"kind": kind})
    with coordinator(owners.folder, ["north"]) as site:
        owners.start("north", transcript=tmp_path / "north")
        share = site.solve(timelimit=PATIENCE)
    assert share.status == "solverFailure" and "north was asked for something" in share.message
    assert "asked for more" in str(owners.results()["north"])
    last = json.loads((tmp_path / "north").read_text().splitlines()[-1])
    assert last["message"] == {"kind": "Decline", "reason": "consent"}


def test_an_owner_refuses_a_method_even_if_the_coordinator_goes_ahead(owners, monkeypatch):
    monkeypatch.setattr(protocol, "read_hello", partial(allowing_all, protocol.read_hello))
    with coordinator(owners.folder, ["north"]) as site, pytest.raises(ps.ShareError, match="north was asked"):
        owners.start("north")
        site.solve(method="aladin", timelimit=PATIENCE)
    assert "asked for more" in str(owners.results()["north"])


def allowing_all(read_hello, data):
    hello = read_hello(data)
    hello.allow = list(EXCHANGES)
    return hello


def test_an_owner_checks_what_it_is_sent(owners, monkeypatch):
    for_two_rows = ADMM.write_request(QUOTE)
    monkeypatch.setattr(Codec, "write_request", lambda *_: for_two_rows)
    with coordinator(owners.folder, ["north"]) as site:
        owners.start("north")
        assert "north could not read" in site.solve(timelimit=PATIENCE).message
    assert "wrong shape" in str(owners.results()["north"])


def dial(folder, owner):
    invitation = Invitation.read(folder / f"{owner}.json")
    return connect(
        f"wss://{invitation.address}/{owner}",
        ssl=invitation.pinned_context(),
        additional_headers={"Authorization": f"Bearer {invitation.secret}"},
        proxy=None,
        open_timeout=PATIENCE,
    )


def answers_to(folder, message):
    """What the coordinator says before it hangs up."""
    said = []
    with dial(folder, "north") as line, suppress(ConnectionClosed):
        if message is not None:
            line.send(message)
        while True:
            said.append(json.loads(line.recv(PATIENCE))["text"])
    return said


def test_those_who_do_not_belong_are_turned_away_and_the_run_goes_on(owners, tmp_path, monkeypatch):
    def try_in_vain(progress):
        if progress.round != 2:
            return
        north, solve = (
            owners.folder / "north.json",
            partial(pyo.SolverFactory("dual_share").solve, wisher(1, 0)),
        )
        souths = Invitation.read(owners.folder / "south.json").secret
        for change in {"secret": "wrong"}, {"secret": souths}, {"owner": "west"}:
            with pytest.raises(ps.ShareError, match="does not accept the secret"):
                solve(join=edited(north, **change), timelimit=PATIENCE)
        with pytest.raises(ps.ShareError, match="does not have the certificate"):
            solve(join=edited(north, certificate=other.certificate), timelimit=PATIENCE)
        assert "could not read" in answers_to(owners.folder, b"\x80 not JSON")[0]
        assert "protocol version 2" in answers_to(owners.folder, b'{"version": 1}')[0]
        assert answers_to(owners.folder, b" " * (2**16 + 1)) == []
        assert answers_to(owners.folder, None) == []
        with (
            socket.create_connection(host_and_port(site.address), PATIENCE) as silent,
            suppress(ConnectionResetError),
        ):
            assert silent.recv(1) == b""

    with coordinator(tmp_path / "other"):
        other = Invitation.read(tmp_path / "other" / "north.json")
    monkeypatch.setitem(server.OPTIONS, "max_size", 2**16)
    monkeypatch.setattr(server, "_SILENT_SECONDS", 0.5)
    with coordinator(owners.folder) as site:
        owners.start_all()
        share = site.solve(callback=try_in_vain, timelimit=PATIENCE, logfile=tmp_path / "log")
    assert_wishes_met(share, owners.results())
    assert share.rounds > 2 and "anew" not in (tmp_path / "log").read_text()


def test_an_owner_with_a_malformed_reply_is_turned_away_and_may_come_back(owners, monkeypatch):
    def spoil_once(data):
        if b"Offer" not in data:
            return read(data)
        monkeypatch.setattr(protocol, "read_from_owner", read)
        return read(data.replace(b'"use":[', b'"use":[1,'))

    def come_back(visit, fault):
        turn_away(visit, fault)
        assert "wrong shape" in str(owners.started[visit.owner].result())
        owners.start(visit.owner)

    read = protocol.read_from_owner
    monkeypatch.setattr(protocol, "read_from_owner", spoil_once)
    with coordinator(owners.folder) as site:
        turn_away, site._server.turn_away = site._server.turn_away, come_back
        owners.start_all()
        assert_wishes_met(site.solve(timelimit=PATIENCE), owners.results())
    assert len(owners.all) == 4


def test_a_second_process_takes_the_place_of_the_first(owners):
    def start_another(progress):
        if progress.round == 1:
            first = owners.started["north"]
            owners.start("north")
            assert "Another process has joined as north" in str(first.result())

    with coordinator(owners.folder) as site:
        owners.start_all()
        assert_wishes_met(site.solve(callback=start_another, timelimit=PATIENCE), owners.results())


def sent(value):
    return protocol.read_from_owner(protocol.encode(protocol.Reply(1, [value]))).answers[0]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2))
def test_numbers_arrive_to_the_last_digit(use):
    offer = ADMM.read_reply(QUOTE, sent(ADMM.write_reply(QUOTE, Offer(Status.SOLVED, np.array(use)))))
    assert (offer.status, offer.use.tolist()) == (Status.SOLVED, use)


def test_sizes_are_rounded_and_nan_never_leaves():
    assert codec.power_of_ten(np.array([0, 0.031, 0.032, 7, 4e5, np.inf])).tolist() == [
        0,
        0.01,
        0.1,
        10,
        1e6,
        np.inf,
    ]
    offer = ADMM.write_reply(QUOTE, Offer(Status.SOLVED, np.array([1, np.nan])))
    assert offer == {"kind": "Offer", "status": "NOT_A_NUMBER", "use": [1, 0]}
    audit = Audit(*[None] * len(Audit._fields))
    assert ADMM.read_reply(audit, sent(ADMM.write_reply(audit, math.nan))) == math.inf
    with pytest.raises(FloatingPointError):
        ADMM.write_request(QUOTE._replace(price=np.array([1, np.nan])))


@given(st.floats(1e-9, 1e9), st.floats(1e-9, 1e9))
def test_rounding_keeps_the_size_of_a_price_within_half_a_decade(use, cost):
    survey = ADMM.read_request(example_of(Survey))
    sizes = ADMM.read_reply(survey, example_of(Sizes))._replace(use_scale=np.full(2, use), cost_scale=cost)
    heard = ADMM.read_reply(survey, ADMM.write_reply(survey, sizes))
    assert abs(math.log10(heard.cost_scale / heard.use_scale[0] / (cost / use))) <= 0.5 + 1e-9


def test_what_is_not_in_the_table_cannot_be_written():
    for request in TellCost(), Report(*[None] * len(Report._fields)):
        with pytest.raises(Forbidden):
            ADMM.write_request(request)
    with pytest.raises(Forbidden):
        ADMM.write_reply(QUOTE, Sizes(*[None] * len(Sizes._fields)))
    with pytest.raises(Forbidden):
        ADMM.write_reply(Survey(*[None] * len(Survey._fields)), 1.0)


@pytest.mark.parametrize(
    "use",
    [
        "[1]",
        "[1,2,3]",
        "[1,NaN]",
        "[1,null]",
        '[1,"inf"]',
        '[1,"nan"]',
        "[1,1e999]",
        "[1,true]",
        "[[1,2]]",
        "1",
    ],
)
def test_a_use_of_the_wrong_shape_or_without_a_value_is_malformed(use):
    data = '{"kind":"Reply","number":1,"answers":[{"kind":"Offer","status":"SOLVED","use":%s}]}'
    assert ADMM.read_reply(QUOTE, protocol.read_from_owner(data % "[1,2]").answers[0]).use.tolist() == [1, 2]
    with pytest.raises(Malformed):
        ADMM.read_reply(QUOTE, protocol.read_from_owner(data % use).answers[0])


def test_a_sparse_matrix_stays_within_its_shape():
    reader, model = Codec("aladin", rows=2, horizons=0), example_of(LocalModel)
    request = reader.read_request(example_of(Propose))
    assert reader.read_reply(request, model).hessian.column.tolist() == [1, 1]
    model["hessian"]["column"] = [1, 2]
    for reply in model, example_of(Offer):
        with pytest.raises(Malformed):
            reader.read_reply(request, reply)


def test_consent_to_interior_point_does_not_cover_the_kkt_matrix():
    writer = Codec("interior_point", rows=2, horizons=0)
    request = writer.read_request(example_of(NewtonStart))
    reply = writer.read_reply(request, example_of(Linearisation))
    assert writer.write_reply(request, reply) == example_of(Linearisation)
    sparse = reply.sensitivity._replace(slope=SparseSlope([0], [0], [1.0], 1, 0))
    with pytest.raises(Forbidden, match="SparseSlope"):
        writer.write_reply(request, reply._replace(sensitivity=sparse))


NUMBERS = st.integers(-1, 4) | st.floats() | st.integers()
WORDS = st.sampled_from(["inf", "-inf", "SOLVED", "FAILED", "Quote", "x"])
ANYTHING = st.recursive(
    st.none() | st.booleans() | NUMBERS | WORDS | st.lists(NUMBERS, min_size=2, max_size=2),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["kind", "use"]), inner),
    max_leaves=4,
)
HELLO = {
    **{"kind": "Hello", "version": 2, "visit": "v", "allow": ["admm"]},
    "rows": [{"name": "a", "resource": "a", "index": [1.5], "lower": None, "upper": 1.0, "clock": 0}],
    "members": [{"rows": [0], "horizons": 0}],
}


def example_of(annotation, field=None):
    """A valid JSON value for two rows."""
    kind = codec._options(annotation)[0]
    if kind in FIELDS:
        return {"kind": kind.__name__} | {name: example_of(*how) for name, how in codec._layout(kind)}
    if kind not in codec._NUMBERS:
        return "SOLVED" if kind is Status else None
    return np.ones(
        [int(axis) if axis.isdigit() else 2 for axis in field.shape], codec._NUMBERS[kind][1]
    ).tolist()


@st.composite
def spoilt(draw, value):
    """With one part, at any depth, replaced by anything."""
    if not (isinstance(value, dict | list) and value and draw(st.integers(0, 5))):
        return draw(ANYTHING)
    key, copy = (
        draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value)))),
        value.copy(),
    )
    copy[key] = draw(spoilt(value[key]))
    return copy


def has_nan(message):
    if isinstance(message, tuple):
        return any(map(has_nan, message))
    return isinstance(message, float | np.ndarray) and np.isnan(message).any()


@settings(max_examples=300)
@given(st.data())
def test_the_decoder_gives_a_sound_message_or_refuses(data):
    method = data.draw(st.sampled_from(list(EXCHANGES)))
    kind = data.draw(st.sampled_from(list(EXCHANGES[method])))
    reader, reply = Codec(method, rows=2, horizons=3), example_of(*EXCHANGES[method][kind])
    request = reader.read_request(example_of(kind))
    reader.read_reply(request, reply)
    with suppress(Malformed, Forbidden):
        read = reader.read_request(data.draw(spoilt(example_of(kind))))
        assert not has_nan(read) and np.shape(getattr(read, "price", None)) in ((), (2,))
    with suppress(Malformed):
        read = reader.read_reply(request, data.draw(spoilt(reply)))
        assert not has_nan(read) and np.shape(getattr(read, "use", [0, 0])) == (2,)


@settings(max_examples=200)
@given(spoilt(HELLO).map(json.dumps) | st.binary())
def test_any_hello_that_is_let_in_can_be_pooled_or_refused(data):
    with suppress(Malformed, ps.ShareError):
        market = pool({"north": protocol.read_hello(data)}, {"a": 1}).market
        assert (market.lower <= market.upper).all() and market.users.all()


def test_deep_nesting_and_control_characters_are_malformed():
    with pytest.raises(Malformed):
        protocol.read_from_owner(
            b'{"kind":"Reply","number":1,"answers":' + b"[" * 10**5 + b"]" * 10**5 + b"}"
        )
    with pytest.raises(Malformed):
        protocol.read_from_coordinator(b'{"kind":"Refusal","text":"\\u001b[2J"}')
