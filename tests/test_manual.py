"""The examples of the manual, the docstrings and the notebooks run as written."""

import doctest
import importlib
import re
import shlex

import nbformat
import pytest
from nbclient import NotebookClient

import chains
import mrp
from mrp.cli import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = sorted([*ROOT.glob("mrp/**/*.py"), *ROOT.glob("chains/**/*.py")])
SOURCES = [path for path in MODULES if ">>> " in path.read_text("utf-8")]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


class Rounding(doctest.OutputChecker):
    """Compares decimals to six digits. Residuals and other rounding errors count as 0."""

    def check_output(self, want, got, optionflags):
        def rounded(match):
            return f"{float(match[0]):.6g}" if abs(float(match[0])) > 1e-8 else "0"

        want, got = (re.sub(r"-?\d+(\.\d+)?e[-+]\d+|-?\d+\.\d+", rounded, text) for text in (want, got))
        return super().check_output(want, got, optionflags)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_real_output_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    text, names = page.read_text("utf-8"), {"__name__": __name__}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language in ("toml", "csv", "prism"):
            (tmp_path / block.split()[1]).write_text(block)
        elif language == "console":
            for command, _, shown in (part.partition("\n") for part in block.split("$ mrp ")[1:]):
                assert main(shlex.split(command)) == ("unstable (proved)" in shown)
                printed = capsys.readouterr().out
                assert Rounding().check_output(shown, printed, FLAGS), printed
        elif language == "pycon":
            example = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0)
            assert not doctest.DocTestRunner(Rounding(), False, FLAGS).run(example, clear_globs=False).failed
            names = example.globs
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_the_examples_in_docstrings_hold(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, verbose=False)
    assert attempted and not failed


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [name for name in (*mrp.__all__, *chains.__all__) if not re.search(rf"\b{name}\b", page)] == [
        "__version__"
    ]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_prints_what_it_stores(path, tmp_path, monkeypatch):
    def printed():
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return "".join(output.text for output in outputs if output.get("name") == "stdout")

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    stored = printed()
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert stored and Rounding().check_output(stored, printed(), FLAGS)
