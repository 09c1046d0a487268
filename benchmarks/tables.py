"""Markdown tables, and their places in the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def number(x):
    """With two significant digits."""
    return f"{float(f'{x:.2g}'):,.0f}" if x >= 10 else f"{x:.2g}"


def table(header, rows):
    lines = header, ["---"] * len(header), *rows
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in lines)


def write(name, text):
    """Between the two comments of that name, on whichever page has them."""
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        if pattern.search(old := page.read_text()):
            page.write_text(pattern.sub(lambda found: f"{found[1]}{text}\n{found[2]}", old))
