"""The code in the README, the docs and the examples runs as written, and prints what is shown."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The paper's table is slow, and is run once, by the test that checks its figures.
EXAMPLES = sorted({path.name for path in ROOT.glob("examples/*.py")} - {"plot_paper_table.py"})

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")  # No deprecated arguments.


def snippets(page):
    """Return each block of Python with the block of text that follows it, which is its output."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def lines(text):
    return [line.rstrip() for line in text.splitlines()]


@pytest.mark.usefixtures("off_screen")
@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_the_snippets_of_a_page_print_what_it_shows(page, capsys):
    namespace = {}
    for snippet, output in snippets(page):
        exec(compile(snippet, str(page), "exec"), namespace)
        assert lines(capsys.readouterr().out) == lines(output), snippet


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_to_files(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_and_draws(run_example, name):
    run_example(name)
