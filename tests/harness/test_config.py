import re

import pytest
import yaml

from pbicgsafe.errors import UserError
from pbicgsafe_bench import config
from pbicgsafe_bench.config import reading
from pbicgsafe_bench.config.schema import schema
from pbicgsafe_bench.project import ROOT, published, read_yaml

GRID = {"generator": "convection-diffusion", "grid": [4, 4]}


def load(text="", **keys):
    return config.load({"matrices": ["epb3"]} | (yaml.safe_load(text) or {}) | keys)


def test_shipped_config_is_the_papers_protocol_and_repeats_the_defaults():
    shipped = config.load(read_yaml("config/config.yaml"))
    twelve = [matrix for matrix in shipped["matrices"] if matrix.paper_name]
    assert [matrix.name for matrix in twelve] == list(published()["matrices"])
    assert all(matrix.protocol.items() >= published()["protocol"].items() for matrix in twelve)
    assert shipped | {"matrices": None} == load() | {"matrices": None}


def test_numbers_and_words_that_arrive_as_text_get_their_type():
    loaded = load(
        "rtol: 1e-6\nmaxiter: 1e4\nrequire_all: 'True'\nreplace_until: 'null'\ncluster: {account: 1234}"
    )
    assert (loaded["rtol"], loaded["maxiter"], loaded["require_all"]) == (1e-6, 10_000, True)
    assert (loaded["replace_until"], loaded["cluster"]["account"]) == (None, "1234")
    assert isinstance(loaded["maxiter"], int)


def test_a_matrix_overrides_the_protocol():
    first, second = load("rtol: 1e-6\nmatrices: [epb3, {source: HB/nos5, rtol: 1e-3, replace_until: 9}]")[
        "matrices"
    ]
    assert (first.protocol["rtol"], second.protocol["rtol"]) == (1e-6, 1e-3)
    assert (first.protocol["replace_until"], second.protocol["replace_until"]) == (None, 9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("matrics: []", "unknown key 'matrics'. Did you mean 'matrices'?"),
        ("timing: {repeat: 2}", "timing: unknown key 'repeat'. Did you mean 'repeats'?"),
        ("matrices: [{source: epb3, M: 5}]", "matrices[1]: unknown key 'M'. Did you mean 'replace_until'?"),
        ("methods: [p-bicgsave]", "Did you mean 'p-bicgsafe'?"),
        ("preconditioner: jacoby", "Did you mean 'jacobi'?"),
        ("rtol: tight", "rtol: must be a number, not 'tight'"),
        ("rtol: .nan", "rtol: must be a number"),
        ("maxiter: 2.5", "maxiter: must be a whole number"),
        ("maxiter: true", "maxiter: must be a whole number"),
        ("version: 2", "not a version of the config that this release"),
        (
            "timing: {matrices: [epb]}",
            "timing.matrices: there is no matrix called 'epb'. Did you mean 'epb3'?",
        ),
        (
            "methods: [{ksp: gmres, scipy: gmres}]",
            "methods[1]: give either `method`, `python`, `ksp` or `scipy`",
        ),
        ("methods: [bcgs, {scipy: gmress}]", "Did you mean 'scipy-gmres'?"),
        ("methods: [{ksp: gmres, options: restart 5}]", "'restart' is not an option"),
        ("methods: [{ksp: gmres, label: a}, {ksp: cgs, label: a}]", "two methods have the label 'a'"),
        ("methods: [bicgstab, {ksp: bcgs, label: BiCGStab}]", "two methods have the label 'BiCGStab'"),
        ("methods: [{ksp: gmres, options: -pc_type lu}]", "`preconditioner`"),
        ("methods: [{python: 'absent.py:solve'}]", "methods[1]: there is no file 'absent.py'"),
        ("methods: [{python: solve}]", "such as mine.py:solve"),
        ("methods: [{method: bicgstab, options: {replace_every: 5}}]", "an option of p-bicgsafe-rr only"),
        ("methods: [{method: p-bicgsafe-rr, options: {m: 5}}]", "Did you mean 'replace_every'?"),
        ("methods: [{method: p-bicgsafe-rr, options: {replace_every: 0}}]", "less than the minimum"),
        ("methods: [{method: plain-bicgstab, options: {safeguards: true}}]", "of the compiled methods only"),
        ("preconditioners: [none, ilo]", "preconditioners[2]: 'ilo' is not valid. Did you mean 'ilu'?"),
        (
            "{methods: [bcgs, {ksp: cgs, label: PETSc bcgs (sor)}], preconditioners: [none, sor]}",
            "two methods have the label 'PETSc bcgs (sor)'",
        ),
        ("methods: [{method: gmres}]", "write `ksp` or `scipy`"),
        ("methods: [{method: bicgstab, preconditioner: {pc: own-ilu, options: -a 1}}]", "takes no options"),
        (
            "survey: {preconditioners: [ilo]}",
            "survey.preconditioners[1]: 'ilo' is not valid. Did you mean 'ilu'?",
        ),
        ("survey: {preconditioners: [ilu, {pc: lu, label: ilu}]}", "two preconditioners have the label"),
        *(
            (
                f"survey: {{matrices: [{{source: a, {key}: {value}}}]}}",
                f"survey.matrices[1]: {key}: the survey poses",
            )
            for key, value in (("rhs", "own"), ("scaling", "left"), ("rtol", 0.1), ("preconditioner", "ilu"))
        ),
        ("matrices: [{generator: finite-elements, grid: [3]}]", "needs `rows`"),
        ("matrices: [{query: {size: 5}}]", "unknown key 'size'"),
        ("rhs: one", "Did you mean 'ones'?"),
        ("matrices: [epb3, Averous/epb3]", "two matrices are called 'epb3'"),
        ("matrices: [{name: a}]", "either `source` or `generator`"),
        ("matrices: [{source: epb3, grid: [3]}]", "`grid` belongs with `generator`"),
        ("matrices: [{generator: convection-diffusion}]", "needs `grid`"),
        ("matrices: [{generator: convection-diffusion, grid: [2000, 2000, 2000]}]", "32-bit"),
        ("matrices: [{source: epb3, name: '=cmd()'}]", "formula"),
        ('matrices: [{source: epb3, name: "a\\nb"}]', "control character"),
        ("cluster: {launcher: 'srun -n {tasks}'}", "It may hold {ranks}"),
        ("cluster: {modules: ['gcc; reboot']}", "cluster.modules[1]"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(UserError, match=re.escape(message)):
        load(text)


def test_only_the_collections_own_matrix_gets_the_published_figures(tmp_path):
    (tmp_path / "epb3.mtx").touch()
    entries = [GRID | {"name": "xenon2"}, str(tmp_path / "epb3.mtx"), "Other/sme3Dc", "utm5940"]
    found = [(matrix.name, matrix.paper_name) for matrix in load(matrices=entries)["matrices"]]
    assert found == [("generated-xenon2", None), ("epb3", None), ("sme3Dc", None), ("utm5940", "utm5940")]


def test_names_that_differ_get_safe_slugs_that_differ():
    names = ["a b", "a/b", "../a b", "{a}$b", "é", "ü", ".."]
    slugs = [
        matrix.slug
        for matrix in load(matrices=[{"source": "epb3", "name": name} for name in names])["matrices"]
    ]
    assert len(set(slugs)) == len(names)
    assert all(re.fullmatch(r"\w[\w-]*", slug) for slug in slugs)


def keys(rule, prefix=""):
    for key, inner in rule.get("properties", {}).items():
        yield from keys(inner, f"{prefix}{key}.") if inner.get("type") == "object" else [f"{prefix}{key}"]


def test_readme_describes_every_key():
    described = set(re.findall(r"^\| `([\w.]+)`", (ROOT / "config/README.md").read_text(), re.M))
    entries = [schema()["properties"][key]["items"] for key in ("matrices", "methods")]
    entries.append(schema()["definitions"]["preconditioner"])
    assert described == {key for rule in (schema(), *entries) for key in keys(rule)}


def from_file(tmp_path, text, encoding="utf-8", **given):
    (path := tmp_path / "config.yaml").write_bytes(text.encode(encoding))
    lines = {}
    try:
        settings, lines = reading.combined(path, [], given)
        return config.load(settings)
    except UserError as error:
        return reading.with_lines(str(error), lines).removeprefix(f"{path}, ")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "matrices:\n  - HB/nos5\n    rhs: own",
            "line 3: a plain entry takes no settings. Write `- source: HB/nos5`",
        ),
        ("matrices:\n  - 'a.mtx' # it\n\n    rtol: 1", "line 4: a plain entry takes no settings"),
        (
            "matrices:\n  - nos5:\n      rhs: own",
            "line 2: matrices[1]: unknown key 'nos5'. If that is the matrix",
        ),
        ("rtol: 1e-3\nmatrices: [a]\nrtol: 1e-4", "line 3: rtol is given twice, first on line 1"),
        ("matrices:\n- source: a\n  rhs: own\n  rhs: ones", "line 4: matrices[1].rhs is given twice"),
        (
            "matrices:\n  - *.mtx",
            "line 2: YAML gives * a meaning of its own at the start of a word. Quote it: '*.mtx'",
        ),
        ("matrices: [a, @b.mtx]", "line 1: YAML gives @"),
        ("matrices:\n\t- a", "line 2: YAML takes spaces"),
        ("matrices: [a\nrtol: 1e-3", "line 2: expected ',' or ']'"),
        ("matrices: [a]\ntiming:\n  repeat: 2", "line 3: timing: unknown key 'repeat'"),
        ("matrices: [a]\nrtoll: 2", "line 2: unknown key 'rtoll'"),
        ("matrices: [a]\nmaxiter: many", "line 2: maxiter: must be a whole number"),
        ("matrices:\n- a\n- {source: b, rhs: one}", "line 3: matrices[2]: rhs: there is no file 'one'"),
    ],
)
def test_a_mistake_in_the_file_has_its_line(tmp_path, text, message):
    assert from_file(tmp_path, text).startswith(message)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_a_config_is_read_in_any_encoding(tmp_path, encoding):
    loaded = from_file(tmp_path, "# Péclet\r\nmatrices:\r\n- {source: a, name: café €}\r\n", encoding)
    assert loaded["matrices"][0].name == "café €"


@pytest.mark.parametrize("encoding", ["cp1251", "gbk"])
def test_an_encoding_in_doubt_is_pointed_out(tmp_path, encoding):
    from_file(tmp_path, text := "# поток\nmatrices:\n- {source: a, name: поток}\n", encoding)
    assert "If line 3 is not" in reading.doubt(tmp_path / "config.yaml")
    from_file(tmp_path, text)
    assert reading.doubt(tmp_path / "config.yaml") is None


def test_deep_nesting_is_one_line(tmp_path):
    assert from_file(tmp_path, "matrices: " + "[" * 1000 + "]" * 1000).endswith("nested too deeply")


def test_a_survey_needs_no_other_matrices():
    assert config.load({"survey": {"matrices": ["a.mtx"]}})["matrices"] == []
    with pytest.raises(UserError, match="'matrices' is required"):
        config.load({"rtol": 0.1})


@pytest.mark.parametrize("name", ["007", "1.50", "1e5", "no", "null", "0x1F", "12:30", "2020-01-01", "1_000"])
def test_a_name_stays_as_written_and_other_words_mean_what_yaml_says(tmp_path, name):
    text = f"safeguards: yes\nmaxiter: 1_000\nreplace_until: ~\nmatrices:\n- source: a\n  name: {name}"
    (matrix,) = from_file(tmp_path, text, rtol=1e-3)["matrices"]
    assert (type(matrix.name), matrix.name) == (str, name)
    expected = {"safeguards": True, "maxiter": 1000, "replace_until": None, "rtol": 1e-3}
    assert matrix.protocol.items() >= expected.items()


def test_a_folder_that_an_earlier_release_named_is_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    entries = [{"source": "a", "name": "café"}]
    assert load(matrices=entries)["matrices"][0].slug == "café"
    (tmp_path / "matrices/prepared/caf-850f7d").mkdir(parents=True)
    assert load(matrices=entries)["matrices"][0].slug == "caf-850f7d"


def test_a_folder_or_a_glob_gives_each_matrix_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (
        "a.mtx",
        "a.mat",
        "a_b.mtx",
        "c.rua.gz",
        "notes.txt",
        "README",
        "deep/c.mtx",
        "deep/d[1].mtx",
    ):
        (tmp_path / "data" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "data" / name).touch()

    def found(*entries):
        return {
            each.name: (each.source["path"], each.protocol["rtol"])
            for each in load(matrices=entries)["matrices"]
        }

    assert found("data", {"source": "data/c.rua.gz", "rtol": 0.1}) == {
        "a": ("data/a.mat", 1e-8),
        "c": ("data/c.rua.gz", 0.1),
        "data/deep/c": ("data/deep/c.mtx", 1e-8),
        "d[1]": ("data/deep/d[1].mtx", 1e-8),
    }
    assert list(found("data/**/c.*")) == ["c", "data/deep/c"]
    assert found({"source": "data/*.mtx", "rtol": 0.1}) == {"a": ("data/a.mtx", 0.1)}
    assert list(found("data/*.mtx", "data/a.*", {"source": "data/*.mtx", "rtol": 0.1})) == [
        "a",
        "a (rtol 0.1)",
    ]
    assert list(found("data/deep/d[1].mtx")) == ["d[1]"]
    assert list(found("data/*.m?t", {"source": "data/a.mtx", "name": "mine"})) == ["mine"]
    (tmp_path / "-1.mtx").touch()
    assert list(found("*.mtx")) == ["./-1"]
    assert load(matrices=["none/*.mtx"])["matrices"][0].source["cause"] == "it holds no matrix"


def test_a_query_selects_by_size_symmetry_kind_and_group(real_matrix, monkeypatch):
    monkeypatch.setenv("PBICGSAFE_MATRIX_PATH", str(real_matrix("ssstats.csv").parent))

    def found(**query):
        return [matrix.name for matrix in load(matrices=[{"query": query}])["matrices"]]

    assert found(group="Averous") == ["epb0", "epb1", "epb2", "epb3"]
    assert found(group=["averous"], most_per_group=2) == ["epb0", "epb2"]
    assert found(group="Averous", rows=[2000, None], nonzeros=[None, 200_000]) == ["epb1", "epb2"]
    assert found(group="HB", rows=[5000, 5005], symmetric=False, kind="fluid") == ["sherman3"]
    assert "bcspwr10" not in found(group="HB") and "young1c" in found(group="HB")  # a pattern; complex
    assert "sherman3" not in found(group="HB", symmetric=True)
