"""Every Python sample runs as pasted, and prints what its `# ->` comments say."""

import re

import pytest
from helpers import ROOT, output_of, start_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def samples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def run(page, folder, **environment):
    code = "\n".join(samples(page))
    printed = output_of(start_python("-c", code, cwd=folder, **environment))
    expected = re.findall(r"# -> (.*)", code)
    assert expected
    assert all(line in printed for line in expected), printed


@pytest.mark.parametrize("x64", ["0", "1"])
def test_readme_with_full_optimisation(x64, tmp_path):
    run(PAGES[0], tmp_path, JAX_ENABLE_X64=x64, XLA_FLAGS="")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if samples(page)], ids=lambda page: page.stem
)
def test_manual(page, tmp_path):
    run(page, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
