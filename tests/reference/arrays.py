"""The two families as their definitions give them: rows of None for a star, or a label."""

from itertools import combinations, product


def colex(items, size):
    return sorted(combinations(items, size), key=lambda members: members[::-1])


def subsets(seats, copies):
    return [
        [None if seat in piece else frozenset({*piece, seat}) for seat in range(seats)]
        for piece in colex(range(seats), copies)
    ]


def grid(q, m):
    """A label is (x, d)."""
    points = list(product(range(q), repeat=m))
    rows = {x: [None] * ((m + 1) * q) for x in points}
    for x, d in product(points, range(1, q)):
        for i in range(m):
            moved = (*x[:i], (x[i] + d) % q, *x[i + 1 :])
            rows[moved][x[i] * (m + 1) + i] = (x, d)
        rows[x][(sum(x) + d) % q * (m + 1) + m] = (x, d)
    return list(rows.values())


def cells_by_label(rows):
    cells = {}
    for piece, row in enumerate(rows):
        for seat, label in enumerate(row):
            if label is not None:
                cells.setdefault(label, []).append((piece, seat))
    return cells


def is_valid(rows):
    equal_stars = len({column.count(None) for column in zip(*rows, strict=True)}) == 1
    return equal_stars and all(
        rows[a][y] is None and rows[b][x] is None
        for cells in cells_by_label(rows).values()
        for (a, x), (b, y) in combinations(cells, 2)
    )
