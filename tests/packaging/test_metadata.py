import re
import tomllib

import yaml

import pbicgsafe
from pbicgsafe_bench.plan.layout import lay_out
from pbicgsafe_bench.project import ROOT

CONDA_NAMES = {"matplotlib-base": "matplotlib"}
CONDA_ONLY = {"libblas=*=*openblas", "mpich", "petsc=*=real*", "pip", "--editable ."}


def test_conda_environment_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *conda, through_pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    listed = {
        re.sub(r"^[\w-]+", lambda name: CONDA_NAMES.get(name[0], name[0]), each)
        for each in conda + through_pip["pip"]
    }
    wanted = {
        f"python{project['requires-python']}",
        *project["dependencies"],
        *project["optional-dependencies"]["petsc"],
        *project["optional-dependencies"]["workflow"],
    }
    assert listed == wanted | CONDA_ONLY


def test_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == pbicgsafe.__version__


def test_links_between_the_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("[cmrf]*/README.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert len(links) > 10
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_the_copy_of_the_configs_page_has_no_dead_link(tmp_path):
    lay_out(tmp_path)
    page = (tmp_path / "config/README.md").read_text()
    assert "Many file formats are read" in page
    assert re.findall(r"\]\((?!http|#)", page) == []
