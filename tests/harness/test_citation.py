import json
import subprocess

import pbicgsafe
from pbicgsafe_bench.report.citation import citation, in_words
from pbicgsafe_bench.report.commit import commit


def test_the_citations_are_those_of_the_citation_file():
    cited = citation()
    assert cited["software"].startswith(
        f"The pbicgsafe contributors. pbicgsafe {pbicgsafe.__version__}, commit "
    )
    assert cited["paper"].startswith("Viet Q. H. Huynh and Hiroshi Suito. Communication-hiding ")
    assert cited["matrices"].endswith("38(1), 2011. doi:10.1145/2049662.2049663.")


def test_the_commit_of_a_checkout_and_of_a_copy_that_is_installed_inside_one(tmp_path):
    def git(*words):
        command = ["git", "-c", "user.name=A", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
        return subprocess.check_output([*command, *words], cwd=tmp_path, text=True).strip()

    (tmp_path / "code.py").write_text("1")
    git("init", "--quiet"), git("add", "."), git("commit", "--message", "Begin")
    head, stamp = git("rev-parse", "HEAD"), tmp_path / "stamp.json"
    (installed := tmp_path / "venv").mkdir()
    assert in_words(commit(installed, stamp)) == "commit unknown"
    stamp.write_text(json.dumps({"commit": "abc", "modified": False}))
    assert in_words(commit(installed, stamp)) == "commit abc"
    assert in_words(commit(tmp_path)) == f"commit {head[:12]}"
    (tmp_path / "code.py").write_text("2")
    assert in_words(commit(tmp_path)) == f"commit {head[:12]} with uncommitted changes"
