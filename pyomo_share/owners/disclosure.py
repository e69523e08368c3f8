"""All that a method may ask of an owner, and all that it may learn. What is not listed cannot be sent."""

from typing import Any, NamedTuple

from pyomo_share.arrays import Vector
from pyomo_share.messages import (
    Audit,
    HorizonReview,
    LongestHorizon,
    Offer,
    Probe,
    ProbeAfresh,
    Quote,
    ReviewHorizon,
    SetHorizon,
    Sizes,
    Survey,
    newton,
)
from pyomo_share.messages.aladin import LocalModel, Nonzeros, Propose
from pyomo_share.messages.budget import Budget


class Field(NamedTuple):
    """What a message's annotation does not say about one of its fields.

    Sizes are letters. `n` is the number of the sub-system's shared rows, and `h` is one above its longest
    horizon. In a sparse matrix `r` and `c` are its shape. Any other is set by the first field that has it.
    """

    shape: str = ""  # a letter or a digit for each axis
    below: str = ""  # a letter, for whole numbers
    signed: bool = True
    infinite: bool = False
    rounded: bool = False  # to a power of ten, before it is sent


PLAIN, BY_ROW = Field(), Field("n")
ANY, ANY_BY_ROW = Field(infinite=True), Field("n", infinite=True)
ERROR = Field(signed=False, infinite=True)
HORIZON = Field(below="h")
SIZE, SIZE_BY_ROW = Field(signed=False, rounded=True), Field("n", signed=False, rounded=True)

FIELDS: dict[type, dict[str, Field]] = {
    Survey: {"row_size": SIZE_BY_ROW, "price": BY_ROW, "as_modelled": PLAIN},
    Sizes: {"use": BY_ROW, "use_scale": SIZE_BY_ROW, "cost_scale": SIZE, "own_cost": SIZE, "holds": PLAIN},
    Audit: {
        "price": BY_ROW,
        "cost_scale": SIZE,
        "cost_ceiling": SIZE._replace(infinite=True),
        "price_noise": SIZE_BY_ROW,
        "tol": Field(signed=False),
    },
    Quote: {"price": BY_ROW, "penalty": Field("n", signed=False), "target": BY_ROW},
    Probe: {"quote": PLAIN, "with_cost": PLAIN},
    ProbeAfresh: {"quote": PLAIN},
    Budget: {"lower": ANY_BY_ROW, "upper": ANY_BY_ROW, "price": BY_ROW, "penalty": Field("n", signed=False)},
    Offer: {"status": PLAIN, "use": BY_ROW},
    SetHorizon: {"intervals": HORIZON, "enforce": PLAIN},
    ReviewHorizon: {},
    HorizonReview: {"holds": PLAIN, "holds_since": HORIZON},
    LongestHorizon: {},
    Propose: {
        "price": BY_ROW,
        "stiffness": PLAIN,
        "step": Field("v"),
        "accept": PLAIN,
        "cost_scale": SIZE,
    },
    LocalModel: {
        "status": PLAIN,
        "use": BY_ROW,
        "stationarity": ERROR,
        "cost": PLAIN,
        "cost_scale": PLAIN,
        "gradient": Field("v"),
        "convexifier": Field("v"),
        "step_lower": Field("v", infinite=True),
        "step_upper": Field("v", infinite=True),
        "limit_lower": Field("l", infinite=True),
        "limit_upper": Field("l", infinite=True),
        "hessian": Field("vv"),
        "use_jacobian": Field("nv"),
        "limit_jacobian": Field("lv"),
    },
    Nonzeros: {"row": Field("e", below="r"), "column": Field("e", below="c"), "value": Field("e")},
    newton.NewtonStart: {
        "price": BY_ROW,
        "use_scale": BY_ROW,
        **dict.fromkeys(["barrier", "cost_scale", "relaxation", "warm", "sparse"], PLAIN),
    },
    newton.NewtonEstimate: {"price": BY_ROW},
    newton.NewtonShift: {"shift": PLAIN, "barrier": PLAIN},
    newton.NewtonStep: {"price_change": BY_ROW, "barrier": PLAIN, "length": PLAIN, "corrected": PLAIN},
    newton.NewtonTrial: {"lengths": Field("s"), "corrected": PLAIN},
    newton.NewtonCorrection: {},
    newton.NewtonRestore: {"barrier": PLAIN},
    newton.NewtonResume: {"barrier": PLAIN},
    newton.NewtonRetreat: {},
    newton.Merit: dict.fromkeys(["violation", "cost", "nearness"], ANY),
    newton.Residuals: dict.fromkeys(
        ["stationarity", "feasibility", "least_product", "largest_product", "mean_product", "gap"], ANY
    ),
    newton.Sensitivity: {
        "drift": ANY_BY_ROW,
        "centring": ANY_BY_ROW,
        "slope": Field("nn", infinite=True),
        "concave": PLAIN,
    },
    newton.Linearisation: {
        "use": ANY_BY_ROW,
        **dict.fromkeys(["merit", "model_merit", "residuals", "sensitivity"], PLAIN),
    },
    newton.Trial: {
        **dict.fromkeys(["longest", "descent", "size"], ANY),
        "reached": PLAIN,
        "merits": Field("s3", infinite=True),
        "uses": Field("sn", infinite=True),
    },
}

# Each request with the type of its reply.
_USE_ALONE: dict[type, tuple[Any, Field]] = {
    Survey: (Sizes, PLAIN),
    Quote: (Offer, PLAIN),
    Probe: (Offer, PLAIN),
    ProbeAfresh: (Offer, PLAIN),
    Budget: (Offer, PLAIN),
    Audit: (float, ERROR),
    SetHorizon: (None, PLAIN),
    ReviewHorizon: (HorizonReview, PLAIN),
    LongestHorizon: (int, HORIZON),
}
_AT_A_POINT = newton.Linearisation | None, PLAIN
_NEWTON: dict[type, tuple[Any, Field]] = {
    newton.NewtonStart: _AT_A_POINT,
    newton.NewtonEstimate: _AT_A_POINT,
    newton.NewtonShift: _AT_A_POINT,
    newton.NewtonRestore: _AT_A_POINT,
    newton.NewtonResume: _AT_A_POINT,
    newton.NewtonStep: (newton.Trial, PLAIN),
    newton.NewtonTrial: (newton.Trial, PLAIN),
    newton.NewtonCorrection: (Vector, ANY_BY_ROW),
    newton.NewtonRetreat: (None, PLAIN),
}
EXCHANGES = {
    "subgradient": _USE_ALONE,
    "admm": _USE_ALONE,
    "aladin": _USE_ALONE | {Propose: (LocalModel | Offer, PLAIN)},
    "interior_point": _USE_ALONE | _NEWTON,
}

# The messages that no consent covers. A test keeps every message either here or in FIELDS.
NEVER = {
    *("Report", "Plan", "TellCost", "CostByHorizon"),
    "SparseSlope",  # a whole KKT matrix
    *("Gauge", "Price", "Proposal", "Column", "Blend", "Recall", "Submit", "Adopt"),  # column generation
}
