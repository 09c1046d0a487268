"""Markdown tables."""


def number(x):
    """With two significant digits, or as a whole number."""
    return f"{x:,.0f}" if x >= 10 else f"{x:.2g}"


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
