"""The names under which `censuses` imports the shared parts."""

from .likelihood import Likelihood as Problem
from .likelihood import Setup, one_each
from .parameters import Parameter, starts_about

__all__ = ["Parameter", "Problem", "Setup", "one_each", "starts_about"]
