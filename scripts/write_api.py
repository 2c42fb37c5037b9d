"""Write docs/api.md from the docstrings. With --check, only say whether it is up to date."""

import enum
import inspect
import re
import sys
from pathlib import Path

import jaxmeta as jm

PAGE = Path(__file__).resolve().parent.parent / "docs" / "api.md"
SECTIONS = {
    "_model": "Models",
    "_space": "Spaces",
    "_system": "Starts",
    "_analysis": "Analyses",
    "_bifurcation": "Bifurcations",
    "_sweep": "Sweeps",
    "_fitting": "Fits",
    "_files": "Files",
    "_results": "Results, statuses and warnings",
}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def markdown(text):
    """Args and Attributes as lists; indented equations stay code."""
    text = (
        re.sub(r"\n {8}(?=\S)", " ", text) if re.search("^(Args|Attributes):", text, re.M) else text
    )

    def listed(match):
        return f"{match[1]}:\n\n" + re.sub(r"(?m)^ {4}([\w, ]+):", r"- `\1`:", match[2])

    text = re.sub(r"(?m)^(Args|Attributes):\n((?: {4}.*\n?)+)", listed, text)
    return re.sub(r"Returns:\n +", "Returns: ", text)


def members(kind):
    """Public methods and properties that the class itself documents."""
    for name, value in vars(kind).items():
        own = value.fget if isinstance(value, property) else getattr(value, "method", value)
        if not name.startswith("_") and inspect.isfunction(own) and own.__doc__:
            call = "" if isinstance(value, property) else signature(own)
            yield f"**`.{name}{call}`** {markdown(inspect.cleandoc(own.__doc__))}"


def entry(name, value, returned=False):
    made = not returned and not inspect.isabstract(value)
    plain = inspect.isclass(value) and issubclass(value, enum.Enum | Warning)
    call = (
        signature(value.__init__ if inspect.isclass(value) else value) if made and not plain else ""
    )
    yield f"### `{name}{call}`"
    yield markdown(inspect.getdoc(value))
    if isinstance(value, enum.EnumType):
        yield "\n".join(f"- {c.value} `{c.name}` {getattr(c, 'advice', '')}".strip() for c in value)
    elif inspect.isclass(value):
        yield from members(value)


def page():
    yield "# API reference\n\n`scripts/write_api.py` writes this page from the docstrings."
    public = {name: getattr(jm, name) for name in jm.__all__}
    results = {v.__annotations__.get("return") for v in public.values() if inspect.isfunction(v)}
    results = {r for r in results if inspect.isclass(r) and r is not jm.Model} | {
        jm.Bifurcation,
        jm.Curve,
    }
    every = public | {r.__name__: r for r in results if r.__module__.startswith("jaxmeta")}
    for folder, title in SECTIONS.items():
        yield f"## {title}"
        for name, value in sorted(
            every.items(), key=lambda item: (item[0].lower(), item[0].istitle())
        ):
            if getattr(value, "__module__", "").startswith(f"jaxmeta.{folder}") and name not in (
                "Continuum",
                "PerPatch",
            ):
                yield from entry(name, value, value in results)
    for module, title in ((jm.kernels, "Kernels"), (jm.catalogue, "Catalogue"), (jm.plot, "Plots")):
        yield f"## {title}\n\n{inspect.getdoc(module)}"
        for name in module.__all__:
            yield from entry(f"{module.__name__[8:]}.{name}", getattr(module, name))


if __name__ == "__main__":
    text = "\n\n".join(part.strip("\n") for part in page()) + "\n"
    if "--check" not in sys.argv:
        PAGE.write_text(text)
    elif PAGE.read_text() != text:
        sys.exit("docs/api.md is out of date; run scripts/write_api.py.")
