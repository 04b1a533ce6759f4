"""The manual is true: its code runs and prints what it shows, its links lead somewhere, and it names everything."""

import contextlib
import dataclasses
import inspect
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import normopt

ROOT = Path(__file__).parents[1]
every_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
NUMBER = r"-?\d+(?:\.\d+)?(?:e-?\d+)?"


def blocks(page):
    return re.findall(r"^```(.*?)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def assert_same_output(printed, shown):
    """Words must be equal, and numbers with four decimals close. Orders and gaps may differ between machines."""
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split(), printed
    for ours, theirs in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown), strict=True):
        if re.fullmatch(r"[1-9]\d*\.\d{4,}", theirs):
            assert float(ours) == pytest.approx(float(theirs), rel=2e-3), printed


def assert_known_commands(script):
    """These install the project and run this very suite, so they are looked up instead of run."""
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.M)
    for line in script.splitlines():
        words = line.split("#")[0].split()
        assert words == ["pip", "install", "."] or (words[0] == "make" and set(words[1:]) <= set(targets))


@every_page
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "__main__"}, io.StringIO()
    for language, text in blocks(page):
        if language == "python":
            with contextlib.redirect_stdout(printed := io.StringIO()):
                exec(compile(text, page.name, "exec"), namespace)
        elif language == "text output":
            assert_same_output(printed.getvalue(), text)
        else:
            assert language == "sh"
            assert_known_commands(text)
    plt.close("all")


@every_page
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    names = {*normopt.__all__, *normopt.plot.__all__}
    for kind in filter(inspect.isclass, (getattr(normopt, name) for name in normopt.__all__)):
        names |= set(dir(kind)) - set(dir(Exception))
        names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    words = re.findall(r"\w+", (ROOT / "docs/reference.md").read_text(encoding="utf-8"))
    internal = (ROOT / "docs/code-map.md").read_text(encoding="utf-8").split("## Internal attributes")[1].split("##")[0]
    assert {name for name in names if not name.startswith("_")} <= {*words, *re.findall(r"`\.(\w+)`", internal)}
