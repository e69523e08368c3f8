import pytest
from hypothesis import settings

from pyomo_share.deadline import Deadline
from pyomo_share.results import deliver
from pyomo_share.results.confirm import contradictions

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def every_answer_is_confirmed(monkeypatch):
    """Whatever a test loads, Pyomo first evaluates the model's own rows there, as under check=True."""
    load = deliver.load

    def confirm_and_load(model, ending, decomposition):
        broken = contradictions(model, ending, decomposition, Deadline())
        assert not [component.name for component in broken]
        load(model, ending, decomposition)

    monkeypatch.setattr(deliver, "load", confirm_and_load)
