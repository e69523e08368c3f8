"""The sentence that says how a solve ended."""

import numpy as np

from pyomo_share.deadline import Outcome
from pyomo_share.decompose.decomposition import Decomposition
from pyomo_share.errors import listing
from pyomo_share.results.ending import Ending


def closing_message(ending: Ending, decomposition: Decomposition) -> str:
    success = ending.note or "All rows hold and the KKT conditions are met."
    sentences = [ending.stop.message if ending.stop else success]
    if suspects := _suspects(ending, decomposition):
        sentences.append(f"Look at: {listing(suspects)}.")
    elif exceeded := _exceeded(ending):
        sentences.append(f"These shared rows are exceeded, the worst first: {listing(exceeded)}.")
    if ending.search:
        verdict = "and its bound excludes all others"
        if not ending.search.exhaustive:
            verdict = (
                "but could not exclude all others, so the final times are heuristic. "
                "Raise max_combinations if that was its budget"
            )
        sentences.append(
            f"The search solved {ending.search.combinations} combinations of final times, {verdict}."
        )
    elif ending.horizons and not ending.stop:
        remedy = "" if ending.settings.join else ": final_times='search' looks for the best"
        sentences.append(f"The final times themselves are heuristic{remedy}.")
    return " ".join(filter(None, [*sentences, ending.route]))


def _suspects(ending: Ending, decomposition: Decomposition) -> list[str]:
    names = []
    for part, rows, suspects in zip(decomposition.parts, decomposition.rows, ending.suspects, strict=False):
        outputs = [*rows, *(decomposition.shared_rows[k] for k in part.shared_rows)] if len(suspects) else []
        names += [
            outputs[k].name if k < len(outputs) else f"the objective's terms in {part.name}" for k in suspects
        ]
    return list(dict.fromkeys(names))


def _exceeded(ending: Ending) -> list[str]:
    """Unless the fault lies with a sub-system, or the message names the rows itself."""
    if (
        ending.stop is None
        or ending.stop.culprits
        or ending.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED)
    ):
        return []
    if not (excess := np.abs(ending.excess(ending.settings.tol))).any():
        return []
    market = ending.market
    excess /= market.row_size(ending.use)
    return [market.row_names[k] for k in np.argsort(-excess, kind="stable")[: np.count_nonzero(excess)]]
