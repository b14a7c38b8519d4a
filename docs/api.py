"""Write api.md from the docstrings. Run it after changing a public name or its docstring."""

import doctest
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path
from typing import Any

import hazardzoo as hz
from hazardzoo.additive.fit import AdditiveFit
from hazardzoo.engines.diagnostics import Diagnostics

PAGE = Path(__file__).with_suffix(".md")
HEADER = """\
<!-- Written by docs/api.py: edit the docstrings, not this page. -->
<!-- fmt:off -->
# API reference

Examples assume `import hazardzoo as hz`, and run as tests unless marked `+SKIP`. `help()` on a
method gives its arguments and an example. Names that are not listed here are internal.
"""
# A function's section, by the part of the package that defines it.
SECTIONS = {
    "Models": ("families",),
    "Fitting and reporting": ("core", "loading", "reporting"),
    "Workflows": ("workflow", "combined"),
    "Reading and reshaping data": ("io", "geo", "events", "data", "counts"),
    "Data sets": ("datasets",),
    "Ops": ("ops",),
}
SHARED = "Fits with a formula"


def prose(text: str) -> str:
    return " ".join(text.replace("``", "`").split())


def summary(item: Any) -> str:
    return prose((inspect.getdoc(item) or "").partition("\n\n")[0])


def sections(item: Any) -> dict[str, str]:
    """Split a NumPy docstring; the text before the first heading has the key ""."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""), flags=re.M)
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def signature(name: str, function: Any) -> str:
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in given])}"


def bullets(text: str) -> list[str]:
    entries = re.findall(r"^(\S.*)\n((?:(?:    .*)?\n)*)", text + "\n", flags=re.M)
    lines = []
    for head, body in entries:
        names, _, kind = head.partition(" : ")
        if body.strip() or "{" in kind:
            lines.append(
                f"- `{names}`{f' ({prose(kind)})' * bool(kind)}: {prose(body)}".rstrip(": ")
            )
    return lines


def example(text: str) -> list[str]:
    lines = []
    for case in doctest.DocTestParser().get_examples(text):
        if case.source != "import hazardzoo as hz\n":
            source = case.source.replace("import hazardzoo as hz, ", "import ").splitlines()
            lines += [f"{'...' if i else '>>>'} {line}" for i, line in enumerate(source)]
            lines += case.want.splitlines()
    return ["```pycon", *lines, "```"] if lines else []


def entry(name: str, item: Any, *, called: bool = True) -> list[str]:
    parts = sections(item)
    call = textwrap.fill(signature(name, item), 100, subsequent_indent="    ") if called else ""
    returned = re.sub(r"\n +", ": ", parts.get("Returns", "").strip(), count=1)
    blocks = [
        [f"### {name}"],
        ["```text", call, "```"] if call else [],
        [
            " ".join(
                [
                    prose(parts[""]),
                    *(
                        [f"Returns {prose(returned)}"]
                        if "\n" in parts.get("Returns", "").strip()
                        else []
                    ),
                ]
            )
        ],
        bullets(parts.get("Parameters", "")) + bullets(parts.get("Attributes", "")),
        example(parts.get("Examples", "")),
    ]
    return ["\n".join(block) for block in blocks if block]


def members(kind: type, without: type | None) -> list[str]:
    """Tabulate the documented properties, and the methods with an example: the public ones."""
    rows = []
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        owner = next(base for base in kind.__mro__ if name in vars(base))
        # An override with no docstring of its own does what its base's does.
        inherited = without is not None and (
            issubclass(without, owner) or (hasattr(without, name) and not member.__doc__)
        )
        if name.startswith("_") or inherited or not owner.__module__.startswith("hazardzoo"):
            continue
        if isinstance(member, property | cached_property):
            call = name if member.__doc__ else ""
        else:
            member = getattr(kind, name)
            is_public = inspect.isroutine(member) and ">>>" in (inspect.getdoc(member) or "")
            call = signature(name, member) if is_public else ""
        if call:
            rows.append(f"| `{call}` | {summary(member).replace('|', r'\|')} |")
    return ["\n".join(["| Member | Meaning |", "|---|---|", *rows])] if rows else []


def public() -> dict[str, Any]:
    found = {}
    for name in hz.__all__:
        item = getattr(hz, name)
        if inspect.ismodule(item):
            found |= {f"hz.{name}.{inner}": getattr(item, inner) for inner in item.__all__}
        else:
            found[f"hz.{name}"] = item
    return found


def is_family_fit(item: Any) -> bool:
    return inspect.isclass(item) and issubclass(item, hz.Fit) and item is not hz.Fit


def results(items: dict[str, Any]) -> list[type]:
    """Find the classes that the public functions return, and the fits of those that are models."""
    found = []
    for function in filter(inspect.isfunction, items.values()):
        kind = inspect.signature(function).return_annotation
        kind = function.__globals__.get(kind) if isinstance(kind, str) else kind
        if inspect.isclass(kind) and kind.__module__.startswith("hazardzoo"):
            found += [kind, *([kind.result_class] if issubclass(kind, hz.Model) else [])]
    found.append(hz.JointFit)  # `hz.fit` returns it, but no factory does.
    return [k for k in dict.fromkeys(found) if is_family_fit(k) or k not in items.values()]


def page() -> str:
    items = public()
    errors = {n: i for n, i in items.items() if inspect.isclass(i) and issubclass(i, Exception)}
    titled: dict[str, list[str]] = {title: [] for title in [*SECTIONS, "Results"]}
    for name, item in sorted(items.items(), key=lambda pair: pair[0].lower()):
        if name not in errors and not is_family_fit(item):
            # The innermost part decides: a family's own reader is not a model.
            path = reversed(item.__module__.split(".")[1:])
            titles = (t for part in path for t, parts in SECTIONS.items() if part in parts)
            title = next(titles, "Workflows")
            built = inspect.isfunction(item) or item is hz.Scheme
            titled[title] += entry(name, item, called=built)
            titled[title] += members(item, None) if inspect.isclass(item) else []
    titled["Results"] += [
        f"### {SHARED}",
        "`EventHistoryFit`, `DiscreteDurationFit` and `AreaFit` have these besides `hz.Fit`'s.",
        *members(AdditiveFit, hz.Fit),
    ]
    for kind in sorted([Diagnostics, *results(items)], key=lambda kind: kind.__name__):
        base = next((b for b in (AdditiveFit, hz.Fit, hz.Model) if issubclass(kind, b)), None)
        name = f"hz.{kind.__name__}" if is_family_fit(kind) else kind.__name__
        own = [b for b in entry(name, kind, called=False) if not b.startswith("```")]
        if (table := members(kind, base)) or base is None:
            titled["Results"] += own + table
    rows = [f"| `{name}` | {summary(error)} |" for name, error in errors.items()]
    titled["Errors and warnings"] = ["\n".join(["| Class | Meaning |", "|---|---|", *rows])]
    links = " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in titled)
    blocks = [block for title, body in titled.items() for block in (f"## {title}", *body)]
    return "\n\n".join([HEADER.rstrip(), links, *blocks]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
