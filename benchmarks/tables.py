"""Print results as Markdown tables."""

from collections.abc import Mapping, Sequence

type Row = Mapping[str, object]


def print_table(title: str, rows: Sequence[Row]) -> None:
    """Print `rows` with the union of their keys as columns."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    body = [[str(row.get(column, "")) for column in columns] for row in rows]
    lines = [f"| {' | '.join(cells)} |" for cells in (columns, ["---"] * len(columns), *body)]
    print(f"\n## {title}\n", *lines, sep="\n", flush=True)
