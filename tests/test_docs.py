import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cases import NO_PICTURES, ROOT
from unfolded_isac import api
from unfolded_isac.common.building import flatten
from unfolded_isac.config import packaged

PAGES = {x: x.read_text("utf-8") for x in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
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
        ("README.md", ["sweep.png"]),
        ("docs/own_network.md", ["compared/cdf.pdf", "depth/table.tex", "split/best.pt"]),
        ("docs/baselines.md", ["gnn/best.pt", "wmmse.npz"]),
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
        if name == "evaluate" and page == "README.md":  # The other pages draw theirs.
            smaller = [*smaller, NO_PICTURES]
        command(name, *arguments, *smaller, "backend=torch")
    assert all(list(Path("runs").rglob(pattern)) for pattern in made)


def test_the_notebook_runs():
    shutil.copy(ROOT / "examples/my_networks.py", ".")
    blocks = re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs/own_network.md"], re.DOTALL)
    script = "".join(blocks).replace("updates=100", "updates=2").replace("layers=5", "layers=1")
    Path("notebook.py").write_text(script)
    subprocess.run([sys.executable, "notebook.py"], check=True)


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


def test_every_setting_and_public_name_is_explained_in_the_manual():
    settings = {x for each in packaged.COMMANDS for x in flatten(packaged.top_level(each))}
    for group in set(packaged.GROUPS) - packaged.BUNDLES - {"solvers"}:
        for option in packaged.options(group):
            settings |= set(flatten(packaged.option_values(group, option), f"{group}."))
    explained = explained_names()
    pages = [set(re.findall(r"`([\w.]+)", text)) for text in PAGES.values()]

    def is_explained(setting):
        """By its whole name, or by its last part on a page that speaks of its section."""
        section, _, name = setting.rpartition(".")
        near = (x for x in pages if any(y.partition(".")[0] == section for y in x))
        return setting in explained or (name in explained and any(name in x for x in near))

    assert [x for x in sorted(settings) if not is_explained(x)] == []
    assert set(api.__all__) - {x.partition(".")[0] for x in explained} == set()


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
