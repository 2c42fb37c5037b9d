"""What each command does and prints."""

import importlib.resources
import inspect
import itertools
import time
from pathlib import Path
from typing import Any

from .. import Behaviour, catalogue, export, sweep
from .. import JaxmetaWarning as JaxmetaWarning
from .._numerics.messages import one_of
from .._numerics.writing import replacing
from .study import read_study


def run(study: Path) -> int:
    """Run a study file."""
    from matplotlib.figure import Figure

    plan = read_study(study)
    print(plan.model, flush=True)
    began = time.perf_counter()
    dataset = sweep(plan.analysis.function, plan.model, plan.axes, keep=plan.keep)
    status = dataset["status"]
    grid = " x ".join(f"{n} {dim}" for dim, n in status.sizes.items())
    members = f"{status.size} members ({grid})" if status.size > 1 else "One member"
    print(f"{members} in {time.perf_counter() - began:.1f} s")
    for path in plan.results:
        export(dataset, path)
    for line in plan.analysis.findings(dataset):
        print(f"  {line}")
    print("Results: " + ", ".join(map(str, plan.results)))
    if (status != 0).all():
        return 1
    figure = Figure(figsize=(7.2, 5.2), layout="constrained")
    plan.analysis.draw(dataset, figure, plan.title)
    with replacing(plan.picture) as temporary:
        figure.savefig(temporary, dpi=130)
    print(f"Picture: {plan.picture}")
    return 0


def fit(**options: Any) -> int:
    """Fit kernels to a file."""
    from . import fitting

    return fitting.fit(**options)


def demo() -> int:
    """Write the bundled study here and run it. An edited copy is left as it is."""
    text = importlib.resources.files(__package__).joinpath("demo.toml").read_bytes()
    names = (Path(f"jaxmeta-demo{f'-{n}' * (n > 1)}.toml") for n in itertools.count(1))
    path = next(name for name in names if not name.exists() or name.read_bytes() == text)
    path.write_bytes(text)
    print("When does dispersal destabilise a predator and its prey?")
    print(f"Study: {path} (edit it, then: jaxmeta run {path})")
    return run(path)


def models(name: str | None) -> int:
    """List the catalogue, or describe one entry."""
    if name is None:
        for entry in catalogue.__all__:
            print(f"{entry:<26}{_description(entry).splitlines()[0]}")
        print("\nFor equations, defaults and source: jaxmeta models NAME")
        return 0
    one_of("model", name, catalogue.__all__)
    print(f"{name}: {_description(name)}")
    build: Any = getattr(catalogue, name)
    if "space" in inspect.signature(build).parameters:
        built = build()
        print(f"Defaults: {built.reduced() if isinstance(built, Behaviour) else built}")
    return 0


def _description(name: str) -> str:
    return inspect.getdoc(getattr(catalogue, name)) or ""
