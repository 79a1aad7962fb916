import dataclasses
import doctest
import re
import runpy
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
import torch
import yaml
from nbclient import NotebookClient

import unfolded_isac as isac
from tests.cases import NO_PICTURES, ROOT, SMALL, problem_of
from unfolded_isac.common.building import flatten
from unfolded_isac.config import packaged

CHECKER = runpy.run_path(str(ROOT / "docs/check_docstrings.py"))
PAGES = {x: x.read_text("utf-8") for x in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))}
SMALLER = {"evaluate": ["channels.count=2"], "train": ["training.updates=2", "model.num_layers=2"]}


def commands(page):
    text = PAGES[ROOT / page].replace("\\\n", " ")
    found = re.findall(r"^python (evaluate|train)\.py(.*)", text, re.MULTILINE)
    return [(name, shlex.split(arguments, comments=True)) for name, arguments in found]


@pytest.mark.parametrize(
    ("page", "made"),
    [
        (
            "docs/tutorial.md",
            ["curve/sweep.pdf", "beams/beams.png", "train/events.*", "trained/results.json"],
        ),
        ("docs/gallery.md", ["sweep.png"]),
        ("docs/own_network.md", ["compared/cdf.pdf", "depth/table.tex", "split/best.pt"]),
        ("docs/solvers.md", ["gnn/best.pt", "wmmse.npz"]),
        ("docs/multiport.md", ["structured.feeds.csv", "pattern.png", "stored.npz"]),
    ],
)
def test_a_pages_commands_run(command, short_retries, page, made):
    shutil.copytree(ROOT / "examples/wires", "examples/wires")
    shutil.copy(ROOT / "examples/my_networks.py", ".")
    if "wires.yaml" in (text := PAGES[ROOT / page]):
        Path("wires.yaml").write_text(re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)[0])
    for name, arguments in commands(page):
        smaller = [] if "receiver_ports" in " ".join(arguments) else SMALLER[name]
        smaller = smaller[:1] if "PowerSplit" in " ".join(arguments) else smaller
        arguments = [re.sub(r"(training.seed=0),.*", r"\1", x) for x in arguments]
        if "checkpoint=runs/own/study" in arguments:
            smaller = [*smaller, NO_PICTURES]
        if name == "evaluate" and page == "docs/gallery.md":  # The other pages draw theirs.
            smaller = [*smaller, NO_PICTURES]
        command(name, *arguments, *smaller, "backend=torch")
    assert all(list(Path("runs").rglob(pattern)) for pattern in made)


def python_of(page):
    return re.findall(r"```python\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def test_the_readmes_network_trains_and_comes_within_5_percent_of_structured(capsys):
    (code,) = python_of("README.md")
    code = code.replace("updates=50", "updates=2, backend='torch'").replace("1024", "32")
    exec(code.replace("}, test)", "}, test, 'torch')"), names := {})
    best = isac.solve(test := names["test"], isac.load_model("structured", test), "torch")
    assert float(capsys.readouterr().out.split()[-1]) > 0.95 * best.history[:, -1].mean()


def test_the_manuals_export_runs():
    problem, network = problem_of(**SMALL), isac.Unfolded(1).double()
    names = {"isac": isac, "torch": torch, "network": network, "problem": problem}
    exec(python_of("docs/networks.md")[-1], names)
    assert names["design"]["precoder"].allclose(network(problem).design.precoder)


def test_the_notebook_trains_a_better_network_and_draws_it():
    notebook = nbformat.read(ROOT / "docs/notebook.ipynb", as_version=4)
    verdict = """
untrained, trained, paper, _ = (x["objective"] for x in results.values())
assert trained > max(untrained, paper) and solution.backend == "compiled"
"""
    notebook.cells.append(nbformat.v4.new_code_cell(verdict))
    NotebookClient(notebook).execute()
    outputs = [x for cell in notebook.cells for x in cell.get("outputs", ())]
    assert any("image/png" in x.get("data", ()) for x in outputs)


@pytest.mark.parametrize("name", [x for x in isac.__all__ if ">>>" in getattr(isac, x).__doc__])
def test_a_docstrings_example_gives_what_it_shows(name):
    names = {"isac": isac, "torch": torch, "dataclasses": dataclasses, "__name__": __name__}
    example = doctest.DocTestParser().get_doctest(getattr(isac, name).__doc__, names, name, name, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_the_lint_finds_what_a_docstring_lacks():
    def function(known, forgotten) -> int:
        """It does something.

        Args:
            known, gone: These are documented, and one of them mentions
                forgotten: that does not count.
        """

    assert list(CHECKER["faults_of"](function)) == [
        "its argument forgotten is not documented",
        "it documents gone, which is no argument",
        "its result is not documented",
    ]
    assert "solve: docs/api does not list it" in CHECKER["faults"](".. autofunction:: score\n")


def test_the_citation_has_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == isac.__version__
    assert citation["references"][0]["title"] in " ".join(PAGES[ROOT / "README.md"].split())


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for link in re.findall(r'\]\(([^)]+)\)|src="([^"]+)"', text):
            path, _, anchor = "".join(link).partition("#")
            target = (page.parent / path).resolve() if path else page
            assert path.startswith("http") or target.exists(), (page, link)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
            assert not anchor or anchor in anchors, (page, link)


def explained_names():
    """The code in a sentence, or in a table's row with words. A command explains nothing."""
    names = set()
    for text in PAGES.values():
        prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
        for passage in re.split(r"\n\n|\n(?=\|)", prose):
            if len(re.findall(r"[a-z]{2,}", re.sub(r"`[^`]*`", "", passage))) > 1:
                names.update(re.findall(r"`(?:isac\.)?([\w.]+)[^`]*`", passage))
    return names


def arguments_of(*classes):
    """The names under "Args" in their docstrings."""
    return {x for kind in classes for x in CHECKER["documented_arguments"](kind)}


def test_every_setting_is_explained_in_the_manual_or_in_its_class():
    settings = {x for each in packaged.COMMANDS for x in flatten(packaged.top_level(each))}
    for group in set(packaged.GROUPS) - packaged.BUNDLES - {"solvers"}:
        for option in packaged.options(group):
            settings |= set(flatten(packaged.option_values(group, option), f"{group}."))
    public = [x for name in isac.__all__ if isinstance(x := getattr(isac, name), type)]
    bases = {
        "channels": isac.NearField,
        "hardware": isac.ElementModel,
        "feed": isac.Antenna,
        "model": torch.nn.Module,
    }
    explained = explained_names()
    pages = [set(re.findall(r"`([\w.]+)", text)) for text in PAGES.values()]

    def is_explained(setting):
        """By its whole name, by its class, or by its last part on a page about its section."""
        section, _, name = setting.rpartition(".")
        base = bases.get(section) or getattr(isac, section.title(), ())
        near = (x for x in pages if any(y.partition(".")[0] == section for y in x))
        return (
            setting in explained
            or name in arguments_of(*(x for x in public if issubclass(x, base)))
            or (name in explained and any(name in x for x in near))
        )

    assert [x for x in sorted(settings) if not is_explained(x)] == []


def test_the_picture_and_the_tests_have_every_folder_of_the_package():
    folders = {x.parent.name for x in ROOT.glob("unfolded_isac/*/__init__.py")}
    picture = (ROOT / "docs/figures/folders.svg").read_text("utf-8")
    assert set(re.findall(r">(\w+)/<", picture)) == folders
    assert {x.parent.name for x in ROOT.glob("tests/*/test_*.py")} == folders


def test_every_source_file_that_the_manual_names_exists():
    sources = [x.as_posix() for x in ROOT.glob("unfolded_isac/**/*.py")]
    for page, text in PAGES.items():
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", text):
            assert (ROOT / name).exists() or any(x.endswith(f"/{name}") for x in sources), page
