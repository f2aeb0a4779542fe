"""The workflow's report and the survey's. Each is one file that holds everything, and opens offline."""

import base64
import html
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image
from plotly.offline import get_plotlyjs

from pbicgsafe.files import write_text
from pbicgsafe_bench.figures.plate import NOTHING_TO_SHOW
from pbicgsafe_bench.figures.style import style
from pbicgsafe_bench.jobs import records
from pbicgsafe_bench.jobs.task import Task
from pbicgsafe_bench.matrices.supply import is_about_the_paper
from pbicgsafe_bench.project import published
from pbicgsafe_bench.report.citation import citation
from pbicgsafe_bench.report.conclusion import CENTRAL_CLAIM, conclusion
from pbicgsafe_bench.report.outline import (
    BEYOND_THE_PAPER,
    EACH_HISTORY,
    LATENCY,
    OPENING_FIGURE,
    THE_PAPER,
    YOUR_MATRICES,
    Section,
)
from pbicgsafe_bench.tables.survey import heading
from pbicgsafe_bench.tables.table import histories, lineage, read_tables
from pbicgsafe_bench.terms.methods import label

Item = dict[str, Any]


def _item(name: str) -> Item:
    if not name.endswith(".png"):
        return records.read(f"results/{name}.meta.json") | {"name": name}
    path = Path("figures", name)
    with Image.open(path) as image:
        words = {"title": image.info["Title"], "caption": image.info["Description"], "size": image.size}
    return words | {"kind": "figure", "data": base64.b64encode(path.read_bytes()).decode()}


def _has_content(item: Item) -> bool:
    return not item["caption"].startswith(NOTHING_TO_SHOW) if item["kind"] == "figure" else bool(item["body"])


def _curves(task: Task) -> list[dict[str, Any]]:
    """Every point of every history, as single-precision logarithms to keep the page small."""
    matrices = []
    for data, notes in histories(task):
        curves = []
        for run in (run for run in notes["runs"] if run["main"]):
            colour, dashes, _ = style(run["method"])
            with np.errstate(divide="ignore"):
                logarithms = np.log10(data[data.run == run["run"]].residual.to_numpy(float)).astype("<f4")
            dash = ",".join(f"{2 * length:g}px" for length in dashes) or "solid"
            packed = base64.b64encode(logarithms.tobytes()).decode()
            name = html.escape(label(run["method"]), quote=False)
            curves.append({"name": name, "colour": colour, "dash": dash, "logarithms": packed})
        if curves:
            matrices.append({"name": notes["matrix"], "rtol": notes["rtol"], "curves": curves})
    return matrices


def _provenance(task: Task) -> dict[str, Any]:
    sources = lineage(task.sources)
    matrices: dict[str, dict[str, Any]] = {}
    for run in (source for source in sources if source["kind"] == "run"):
        entry = matrices.setdefault(run["matrix"]["name"], run["matrix"] | {"protocol": {}})
        entry["protocol"] = run["settings"]["protocol"] | entry["protocol"]
        entry["protocol"].pop("rhs_file", None)
    versions = {(name, number) for each in sources for name, number in each["versions"].items() if number}
    machine = "{processor}, {cores} cores, {memory_gb} GB, {system}"
    hardware = {machine.format(**each["hardware"]) for each in sources}
    return {"matrices": matrices, "versions": sorted(versions), "hardware": sorted(hardware)}


def _write(task: Task, template: str, **contents: Any) -> None:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    common = {
        "record": records.make("report", task.settings, task.began_with),
        "provenance": _provenance(task),
        "citation": citation(),
    }
    write_text(task.output(".html"), environment.get_template(template).render(common | contents))


def _sections(
    outline: Iterable[Section], items: dict[str, Item], verdicts: list[Item], emulated: str
) -> Iterator[Item]:
    """Each with what this run has for it. One with nothing is left out, unless it is the paper's."""
    for section in outline:
        shown, folded = (
            [items[name] for name in names if name in items] for names in (section.shown, section.folded)
        )
        if section.shown[0] in items and section.source not in shown[0]["title"]:
            shown[0] = shown[0] | {"title": f"Our {section.source}. {shown[0]['title']}"}
        claims = [claim for claim in verdicts if claim["source"] == section.source]
        is_central = any(claim["id"] == CENTRAL_CLAIM for claim in claims)
        if shown or folded or section.source:
            yield section._asdict() | {
                "id": re.sub(r"\W+", "-", (section.source or section.title).lower()),
                "shown": shown,
                "folded": folded,
                "claims": claims if section.source else [],
                "stand_in": emulated * is_central,
                "explores": EACH_HISTORY in section.shown,
            }


def run(task: Task) -> None:
    tables = read_tables(task)
    matrices, notes = tables["matrices"][0], {name: meta["notes"] for name, (_, meta) in tables.items()}
    available = matrices.status == "available"
    as_records: Any = matrices.assign(available=available, paper_name=matrices.paper_name.notna())
    of_the_paper = is_about_the_paper(as_records.to_dict("records"))
    every = {name: _item(name) for name in task.settings["reported"]}
    items = {name: item for name, item in every.items() if _has_content(item)}
    verdicts: Any = tables["verdicts"][0].fillna("").to_dict("records")
    emulated = notes["break_even"].get("sentence", "") if "break_even" in items else ""
    others = list(_sections(BEYOND_THE_PAPER if of_the_paper else YOUR_MATRICES, items, verdicts, emulated))
    _write(
        task,
        "report.html.j2",
        of_the_paper=of_the_paper,
        had=matrices[available].paper_name.dropna().unique().tolist(),
        total=len(published()["matrices"]),
        protocol=published()["protocol"],
        warnings=dict.fromkeys(each["warning"] for each in notes.values() if each.get("warning")),
        causes=notes["iterations"]["causes"],
        conclusion=conclusion(verdicts, emulated),
        answer=notes["summary"].get("sentence", ""),
        opening=[items[OPENING_FIGURE]] if OPENING_FIGURE in items else [],
        paper=list(_sections(THE_PAPER, items, verdicts, emulated)),
        others=others,
        latency=next((each for each in others if each["title"] == LATENCY.title), None),
        verdicts=every["verdicts"],
        changes=every["changes"],
        reference=every["reference"],
        each_matrix=[
            _item(f"histories/{path.name}") for path in task.inputs if path.match("figures/histories/*.png")
        ],
        histories=_curves(task),
        plotly=get_plotlyjs(),
    )


def survey(task: Task) -> None:
    data, meta = read_tables(task)["survey"]
    data["label"] = [label(method).removesuffix(" (this project)") for method in data.method]
    groups = [
        (heading(str(kind)), [cells.to_dict("records") for _, cells in rows.groupby("matrix", sort=False)])
        for kind, rows in data.groupby("preconditioner", sort=False)
    ]
    shown = {
        "counts": _item("survey_counts"),
        "profiles": _item("survey.png"),
        "left_out": meta["notes"]["left_out"],
        "set_ups": _item("survey_set_ups"),
        "failures": data[data.status.isin(["error", "crashed", "timed out"])].to_dict("records"),
    }
    _write(task, "survey.html.j2", labels=list(data.label.unique()), groups=groups, **shown)
