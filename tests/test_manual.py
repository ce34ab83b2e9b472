"""The manual builds without a warning, and its code runs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import pwactl

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = {"studies", "paper-method", "extending", "tutorial", "simulate", "design"}


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=f"{page.parent.name}-{page.stem}",
            marks=[pytest.mark.slow] if page.stem in SLOW else [],
        )
        for page in filter(code_of, PAGES)
    ],
)
def test_code_runs_with_its_assertions(page, tmp_path):
    """As in a notebook: the blocks share one namespace, which has no file."""
    command = [sys.executable, "-c", "\n".join(code_of(page))]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
def test_site_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", str(ROOT / "docs"), str(tmp_path)]
    build = subprocess.run(command, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    assert "Synthesizer" in (tmp_path / "reference" / "api.html").read_text(encoding="utf-8")


def test_api_page_has_every_public_name():
    listed = re.findall(
        r":: pwactl\.(\w+)", (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    )
    assert sorted(listed) == sorted(pwactl.__all__)


def test_readme_links_lead_somewhere():
    links = re.findall(r'(?:\]\(|src=")([^)"#]+)', PAGES[0].read_text(encoding="utf-8"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []


def test_each_yaml_block_of_the_guide_is_a_problem_file(tmp_path):
    text = "".join(
        page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "guide"
    )
    blocks = re.findall(r"^```yaml\n(.*?)^```", text, re.M | re.S)
    assert blocks
    for block in blocks:
        (tmp_path / "plant.yaml").write_text(block, encoding="utf-8")
        assert pwactl.load_problem(tmp_path / "plant.yaml").n_states > 0
