"""The manual's examples run, its commands are valid, its links lead somewhere, and it lists the public names."""

import re
import shlex
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir

import torchprop as tp
from torchprop.cli.main import config_folder

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    assert names["tp"] is tp


def test_commands_compose():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith(("torchprop", "torchrun"))]
    assert len(commands) > 15
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        for words in commands:
            overrides = [word for word in words[words.index("torchprop") + 1 :] if word != "--multirun"]
            if "--multirun" in words:  # the first value of each sweep
                overrides = [override.replace("interval(", "").split(",")[0] for override in overrides]
            assert compose("config", overrides, return_hydra_config=True).task.name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.exists()
        if anchor:
            assert anchor in [title.lower().replace(" ", "-") for title in re.findall(r"^#+ (.*)", PAGES[target], re.M)]


def test_the_api_reference_lists_the_public_names():
    text = PAGES[ROOT / "docs" / "api.md"]
    for name in tp.__all__:
        assert f"`{name}" in text
        if members := getattr(getattr(tp, name), "__all__", None):
            assert set(re.findall(r"`(\w+)`", re.search(rf"^\| `{name}` \|(.*)", text, re.M)[1])) == set(members)
