"""The manual's code blocks, and the scripts in examples/, run as they stand."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    x for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in x.read_text()
]


def run(arguments, folder):
    result = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.quick_for("README", "factor-volatility", "epidemics", "adding-a-family")
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    """The README has a process of its own. The other pages share what this one has compiled."""
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))
    code += "\nprint('reached the end')"
    if page.name == "README.md":
        printed = run(["-c", code], tmp_path)
    else:
        exec(code, {"__name__": "__main__"})
        printed = capsys.readouterr().out
    assert printed.endswith("reached the end\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "figure"),
    [(name, name) for name in ("demo", "coal_mining", "sp500", "van_drivers")]
    + [("trades --draws 100", "trades"), ("paper --draws 500", "paper_gumbel")]
    + [("two_factors --draws 300", "two_factors")],
)
def test_scripts(script, figure, tmp_path):
    name, *options = script.split()
    run([ROOT / "examples" / f"{name}.py", *options], tmp_path)
    assert (tmp_path / "output" / f"{figure}.png").stat().st_size > 10_000
