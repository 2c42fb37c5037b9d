"""Ensembles of populations in patchy habitats, in JAX.

The public names are listed in `__init__.pyi`. Each loads on first use, so that the command line
starts at once.
"""

import lazy_loader

from ._settings import configure as _configure

_configure()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
del lazy_loader
