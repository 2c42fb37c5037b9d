"""The system that a model stands for."""

from .._model.infection import AgeOfInfection
from .._model.local import Map
from .._model.model import Model, checked_model
from .base import System
from .epidemic import EpidemicSystem
from .flows import FlowSystem
from .maps import MapSystem


def system_of(model: Model) -> System:
    """Check a user's `model`, and give what analyses know of it."""
    model = checked_model(model)._with_records()
    if isinstance(model.local, AgeOfInfection):
        return EpidemicSystem(model)
    return MapSystem(model) if isinstance(model.local, Map) else FlowSystem(model)
