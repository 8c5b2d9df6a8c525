"""Write small Gmsh files in each of the format's variants."""

import numpy as np

TRIANGLE, QUADRILATERAL, TETRAHEDRON, QUADRATIC_TRIANGLE, POINT = 2, 3, 4, 9, 15
#: A square of side 2 as four triangles, and a cube's corner, of volume 4/3, cut in two.
SQUARE = (
    [[0, 0, 0], [2, 0, 0], [2, 2, 0], [0, 2, 0], [0.9, 1.2, 0]],
    {TRIANGLE: [[1, 2, 5], [2, 3, 5], [3, 4, 5], [4, 1, 5]]},
)
CORNER = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2], [1, 1, 0]], {TETRAHEDRON: [[1, 2, 5, 4], [1, 5, 3, 4]]}


def contents(points, cells, version="4.1", binary=False):
    dim = 3 if TETRAHEDRON in cells else 2

    def line(*groups):
        """Groups are (type, numbers), with the types i: int, u: size_t, d: double."""
        if binary:
            return b"".join(
                np.array(values, {"i": "<i4", "u": "<u8", "d": "<f8"}[kind]).tobytes() for kind, values in groups
            )
        return " ".join(str(value) for _, values in groups for value in values).encode() + b"\n"

    def section(name, *lines):
        return f"${name}\n".encode() + b"".join(lines) + b"\n" * binary + f"$End{name}\n".encode()

    count, total, tags = len(points), sum(map(len, cells.values())), iter(range(1, 1000))
    text = section("MeshFormat", f"{version} {int(binary)} 8\n".encode(), line(("i", [1])) * binary)
    if version == "2.2":
        nodes = (line(("i", [k]), ("d", point)) for k, point in enumerate(points, 1))
        rows = []
        for kind, block in cells.items():
            rows += [line(("i", [kind, len(block), 2]))] * binary
            rows += [line(("i", [next(tags), *([] if binary else [kind, 2]), 1, 1, *cell])) for cell in block]
        return text + section("Nodes", b"%d\n" % count, *nodes) + section("Elements", b"%d\n" % total, *rows)
    corner = line(("i", [1]), ("d", [0, 0, 0]), ("u", [0]))
    entity = line(("i", [1]), ("d", [0, 0, 0, 2, 2, 2]), ("u", [1]), ("i", [1]), ("u", [0]))
    text += section("Entities", line(("u", [1, 0, int(dim == 2), int(dim == 3)])), corner, entity)
    nodes = [*(line(("u", [k + 1])) for k in range(count)), *(line(("d", point)) for point in points)]
    text += section("Nodes", line(("u", [1, count, 1, count])), line(("i", [dim, 1, 0]), ("u", [count])), *nodes)
    rows = []
    for kind, block in cells.items():
        rows += [
            line(("i", [0 if kind == POINT else dim, 1, kind]), ("u", [len(block)])),
            *(line(("u", [next(tags), *cell])) for cell in block),
        ]
    return text + section("Elements", line(("u", [len(cells), total, 1, total])), *rows)
