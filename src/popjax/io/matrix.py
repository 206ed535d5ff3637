"""Read a projection matrix, with or without labels."""

from pathlib import Path

import numpy as np
import pandas as pd

from popjax.errors import InputError, located
from popjax.io.grid import read_grid
from popjax.io.notation import Notation, is_number
from popjax.io.table import spelling


def read_matrix(path: Path) -> pd.DataFrame:
    """Columns are "from" and rows are "to". Labelled rows are put in the order of the columns."""
    grid, delimiter = read_grid(path, str(path))
    rows = [i for i, row in enumerate(grid) if any(cell != "" for cell in row[1:]) or (row and is_number(row[0]))]
    columns = [j for j in range(len(grid[0]) if rows else 0) if any(grid[i][j] != "" for i in rows)]
    if not rows:
        raise InputError(f"{path}: the table is empty. It needs a square matrix of numbers.")
    header = None if is_number(grid[rows[0]][columns[0]]) and len(rows) == len(columns) else rows.pop(0)
    names = columns.pop(0) if len(columns) == len(rows) + 1 else None
    if len(rows) != len(columns):
        raise InputError(
            f"{path}: it has {len(rows)} rows and {len(columns)} columns of entries. A projection matrix is square."
        )
    labels = [str(j + 1 if header is None else grid[header][column]) for j, column in enumerate(columns)]
    if header is not None and names is not None:
        by_name = {spelling(grid[row][names]): row for row in rows}
        if set(by_name) != set(map(spelling, labels)) or len(by_name) < len(rows):
            raise InputError(
                f"{path}: the rows and columns must have the same labels, each once. Correct their spelling."
            )
        rows = [by_name[spelling(label)] for label in labels]
    notation = Notation((grid[i][j] for i in rows for j in columns), delimiter)
    values = np.zeros((len(rows), len(rows)))
    for i, j in np.ndindex(values.shape):
        with located(f"{path}, row {rows[i] + 1}, column '{labels[j]}'"):
            values[i, j] = notation.number(grid[rows[i]][columns[j]])
            if not values[i, j] >= 0:
                raise InputError("an entry cannot be negative or missing. Write 0 where there is no transition.")
    return pd.DataFrame(values, labels, labels)
