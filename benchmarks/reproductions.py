"""Rewrite the tables of docs/reproductions.md from the studies' results. The text between them stays.

mhe study all --jobs 2 -o results && python benchmarks/reproductions.py results
"""

import argparse
import re
from pathlib import Path

import pandas as pd

PAGE = Path(__file__).parents[1] / "docs" / "reproductions.md"
COLUMNS = ["claim", "published", "ours", "holds_if", "verdict"]
VERDICTS = ["holds", "does not reproduce", "inconclusive"]


def row(cells):
    return "| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |\n"


def refreshed(page, name, claims):
    counts = row([(claims["verdict"] == verdict).sum() for verdict in VERDICTS])
    table = "".join(map(row, claims[COLUMNS].itertuples(index=False)))
    places = {
        rf"(\| \[`{name}`\][^|]*\|[^|]*)\|[^\n]*\n": counts,
        rf"(`mhe study {name}`.*?\|---\|\n)(?:\|[^\n]*\n)+": table,
    }
    for pattern, text in places.items():
        page, found = re.subn(
            pattern, lambda match, text=text: match[1] + text, page, count=1, flags=re.DOTALL
        )
        if not found:
            raise SystemExit(f"{PAGE} has no place for {name}. Add its row and its section first.")
    return page


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path)
    page = PAGE.read_text(encoding="utf-8")
    for path in sorted(parser.parse_args().results.glob("*/claims.csv")):
        page = refreshed(page, path.parent.name, pd.read_csv(path, dtype=str, keep_default_na=False))
        print(path.parent.name)
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
