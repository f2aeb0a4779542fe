"""Which software wrote a report, and how to cite it and the paper. The citations are those of CITATION.cff."""

from typing import Any

from pbicgsafe import __version__
from pbicgsafe_bench.project import ROOT, read_yaml
from pbicgsafe_bench.report.commit import commit


def _authors(work: dict[str, Any]) -> str:
    names = (each.get("name") or f"{each['given-names']} {each['family-names']}" for each in work["authors"])
    return " and ".join(names)


def _cited(work: dict[str, Any]) -> str:
    where = (
        f"{work['journal']} {work['volume']}({work['issue']}), {work['year']}" if "journal" in work else ""
    )
    parts = _authors(work), work["title"], where, f"doi:{work['doi']}" if "doi" in work else ""
    return ". ".join(filter(None, parts)) + "."


def in_words(state: dict[str, Any]) -> str:
    if not state["commit"]:
        return "commit unknown"
    return f"commit {state['commit'][:12]}" + " with uncommitted changes" * state["modified"]


def citation() -> dict[str, Any]:
    """`version`, `commit` and `modified`; those in `words`; and citations of the `software`, `paper` and `matrices`."""
    software, state = read_yaml("CITATION.cff"), commit(ROOT)
    paper, matrices = map(_cited, software["references"])
    words = f"pbicgsafe {__version__}, {in_words(state)}"
    cited = {"software": f"{_authors(software)}. {words}.", "paper": paper, "matrices": matrices}
    return {"version": __version__, **state, "words": words} | cited
