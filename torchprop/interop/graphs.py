"""Read a graph from a list of edges, from the files of Gset, Biq Mac and DIMACS, or from one of networkx's formats.

A list of edges says neither whether its first line counts the nodes and edges, nor whether its nodes start at
0 or 1. Either mistake gives another graph without any sign of it. So such a list is refused unless only one
reading fits it, or the number of qubits is given.
"""

from __future__ import annotations

import io
import json
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import networkx

from torchprop import _checks
from torchprop._runtime.files import PathLike
from torchprop.interop.text import CONTENT, MAY_BE_THOUSANDS, NUMBER_CELL, cells_of, read_text, split_row
from torchprop.lattices import Lattice, _one_way, _weight, from_edges

_COMMENT = re.compile(r'(?:^"?|\s)(?:#(?!N/A|VALUE!|REF!|DIV/0!|NAME\?|NUM!)|%|//).*')
_WHOLE = re.compile(r"[0-9]{1,18}(\.[0-9]*)?(e\+0[0-9])?", re.I)
# Programs write nearly all lines of a large file in these forms: two nodes, and perhaps a weight or networkx's map.
_REAL = r"-?(?:0|[1-9][0-9]{0,17})(?:\.[0-9]++)?(?:e[+-][0-9]{1,2})?"
_PLAIN_EDGE = re.compile(rf"([0-9]++) ([0-9]++)(?: ({_REAL})| \{{'weight': ({_REAL})\}})?")
_DIMACS_PROBLEM = re.compile(r"^\W*p\W+[a-z]+\W+[0-9]", re.I | re.M)
_NUMPY_SCALAR = re.compile(r"\bnp\.(float|u?int)[0-9]+\(([0-9.e+-]+)\)", re.I)
_END_NAMES = re.compile(r"(source|target|src|dst|from|to|node|vertex|qubit|site|start|end|[abijquv])[ _]?[0-9abij]?")
_WEIGHT_NAMES = {"weight", "weights", "w", "coupling", "j", "cost", "value", "strength"}
_INDEX_NAMES = {"", "id", "index"}
_NOTE_NAMES = {"note", "notes", "comment", "comments", "remark", "remarks", "label", "name", "description"}
_MAX_TITLE_LINES = 3  # More lines of words than this are taken for edges between nodes with names.
_GIVE_THE_SIZE = "give the number of nodes with the key qubits"


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def error(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {' '.join(self.cells)[:60]!r} {cause}")


def _node_link_graph(text: str) -> networkx.Graph:
    data = json.loads(text)
    if "adjacency" in data:
        return networkx.adjacency_graph(data)
    # The key for the edges has changed between versions of networkx, and so has the argument that names it.
    edges = data.get("edges", data.get("links"))
    return networkx.node_link_graph(data | {"edges": edges, "links": edges})


def _gml_graph(text: str) -> networkx.Graph:
    has_labels = re.search(r"\bnode\s*\[[^\]]*\blabel\b", text)
    return networkx.parse_gml(text, label="label" if has_labels else "id")


def _lines_with_content(text: str) -> list[str]:
    return [line for line in text.split("\n") if line.partition("#")[0].strip()]


def _adjacency_graph(text: str) -> networkx.Graph:
    """The multiline form has the same suffix, and its degrees and attributes would pass for nodes."""
    lines = _lines_with_content(text)
    if any("{" in line.partition("#")[0] for line in lines):
        raise ValueError("multiline adjacency lists are not supported; write it with networkx.write_edgelist")
    return networkx.parse_adjlist(lines)


def _plain_number(scalar: re.Match[str]) -> str:
    """networkx writes a weight from NumPy 2 as np.float64(1e-07). In GML a float needs its point."""
    kind, number = scalar.groups()
    return f"{float(number):.16e}" if kind.lower() == "float" else number


# By the suffix of the file's name.
_NETWORKX_READERS: dict[str, Callable[[str], networkx.Graph]] = {
    ".adjlist": _adjacency_graph,
    ".g6": lambda text: networkx.from_graph6_bytes(text.strip().encode()),
    ".gexf": lambda text: networkx.read_gexf(io.StringIO(text)),
    ".gml": _gml_graph,
    ".graphml": networkx.parse_graphml,
    ".json": _node_link_graph,
    ".net": lambda text: networkx.parse_pajek(_lines_with_content(text)),
    ".s6": lambda text: networkx.from_sparse6_bytes(text.strip().encode()),
}


def read_graph(path: PathLike, *, num_qubits: int | None = None) -> Lattice:
    r"""Read an undirected graph with its weights. docs/interop.md lists the forms.

    Args:
        path: Of the file, which may be compressed.
        num_qubits: The number of nodes, for a list of edges that leaves it in doubt.

    Raises:
        ValueError: With the path and the line, for a fault or an ambiguity.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, 'file')
    ...     _ = path.write_text('3 2\n1 2 5\n2 3 -1')
    ...     print(read_graph(path))
    Lattice(num_qubits=3, edges=((0, 1), (1, 2)), second_edges=((0, 2),), weights=(5.0, -1.0))
    """
    size = None if num_qubits is None else _checks.integer(num_qubits, "num_qubits", 1)
    text = read_text(path)
    suffixes = [suffix for suffix in map(str.lower, Path(path).suffixes) if suffix in _NETWORKX_READERS]
    try:
        if "np." in text.lower():
            text = _NUMPY_SCALAR.sub(_plain_number, text)
        # People also give the suffix .net to a plain list of edges.
        if suffixes and (suffixes[-1] != ".net" or "*vertices" in text.lower()):
            lattice = from_edges(_read_by_networkx(text, suffixes[-1]), num_qubits=size)
        elif _DIMACS_PROBLEM.search(text):
            lattice = _from_dimacs(text, size)
        else:
            lattice = _from_list(text, size)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    if not lattice.edges:
        raise ValueError(f"{path} holds no edges")
    return lattice


def _read_by_networkx(text: str, suffix: str) -> networkx.Graph:
    try:
        graph = _NETWORKX_READERS[suffix](text)
    except Exception as error:  # Its parsers fail on a damaged file in many ways.
        raise ValueError(f"networkx cannot read it as a {suffix} file: {type(error).__name__}: {error}") from None
    # Most formats turn numbers into text.
    if all(isinstance(node, str) and node.isdecimal() for node in graph):
        return networkx.relabel_nodes(graph, int)
    return graph


def _whole(cell: str) -> int | None:
    """NumPy writes a node as 1.2000e+01."""
    if _WHOLE.fullmatch(cell) and (number := float(cell)).is_integer():
        return int(number)
    return None


def _row_of(line: int, text: str) -> _Row:
    if plain := _PLAIN_EDGE.fullmatch(text):
        a, b, weight, attribute = plain.groups()
        if attribute:
            weight = repr(float(attribute))
        return _Row(line, [a, b, weight] if weight else [a, b])
    row = _Row(line, [text.strip()])
    try:
        if "{" not in text:
            return row._replace(cells=cells_of(text))
        ends, brace, attributes = text.strip(' \t"').partition("{")
        cells = cells_of(ends)
        graph = networkx.parse_edgelist([f"0 1 {brace}{attributes}"], comments=None)
        weight = _weight(graph.edges["0", "1"])
    except (ValueError, TypeError) as error:
        raise row.error(f"cannot be read: {error}") from None
    return row._replace(cells=[*cells, repr(weight)])


def _weight_in(row: _Row) -> float:
    if len(row.cells) == 2:
        return 1.0
    cell = row.cells[2]
    if not NUMBER_CELL.fullmatch(cell):
        raise row.error("has a weight that is no number")
    if "," in cell and MAY_BE_THOUSANDS.fullmatch(cell):
        raise row.error("has a comma that may mark decimals or thousands; write it with a point")
    return float(cell.replace(",", "."))


def _weighted_edge(row: _Row) -> tuple[int, int, float]:
    ends = list(map(_whole, row.cells[:2]))
    if len(row.cells) not in (2, 3) or ends[0] is None or ends[1] is None:
        raise row.error("is not two nodes and perhaps a weight")
    if ends[0] == ends[1]:
        raise row.error("joins a node to itself")
    return ends[0], ends[1], _weight_in(row)


def _from_dimacs(text: str, size: int | None) -> Lattice:
    """Lines that start with c are comments, the one with p has the counts, and each with e is an edge."""
    counts: list[_Row] = []
    rows: list[_Row] = []
    for line, content in enumerate(text.split("\n"), 1):
        if re.match(r'\W*c\b|\s*"?[#%]', content, re.I) or not (row := _row_of(line, content)).cells:
            continue
        kind = row.cells[0].lower()
        if kind == "p" and len(row.cells) == 4 and not counts:
            counts.append(row._replace(cells=row.cells[2:]))
        elif kind == "e":
            rows.append(row._replace(cells=row.cells[1:]))
        else:
            raise row.error("is no comment, problem or edge of DIMACS; arcs and weights of nodes are not supported")
    if not counts:
        raise ValueError("its problem line must be 'p edge', and the numbers of nodes and edges")
    # Many of these files list each edge in both directions.
    listed = [((a, b), weight) for a, b, weight in map(_weighted_edge, rows)]
    edges = [(a, b, weight) for (a, b), weight in _one_way(listed)]
    return _with_counts(counts[0], edges, size, len(rows))


def _with_counts(counts: _Row, edges: list[tuple[int, int, float]], size: int | None, num_lines: int) -> Lattice:
    """The nodes start at 1, as in the published collections, unless there is a node 0."""
    num_nodes, num_edges = (_whole(cell) for cell in counts.cells)
    if num_nodes is None or num_edges not in (len(edges), num_lines):
        raise counts.error(f"must be the numbers of nodes and edges, but {len(edges)} edges follow")
    if size not in (None, num_nodes):
        raise counts.error(f"states {num_nodes} nodes, and not the {size} that were asked for")
    nodes = {node for edge in edges for node in edge[:2]}
    first = 0 if 0 in nodes else 1
    if max(nodes, default=0) >= first + num_nodes:
        raise counts.error(f"states {num_nodes} nodes, but they run from {first} to {max(nodes)}")
    lattice = from_edges([(a - first, b - first, weight) for a, b, weight in edges], num_qubits=num_nodes)
    return lattice._with_names(range(first, first + num_nodes))


def _from_list(text: str, size: int | None) -> Lattice:
    rows = _rows_of_table(text)
    if not rows:
        raise ValueError("it holds no edges")
    first, *rest = rows
    if rest and len(first.cells) == 2 and {len(row.cells) for row in rest} == {3}:
        return _with_counts(first, [_weighted_edge(row) for row in rest], size, len(rest))
    for row in rest:
        if len(row.cells) != len(first.cells):
            raise row.error(f"has {len(row.cells)} cells, and line {first.line} has {len(first.cells)}")
    if not any(NUMBER_CELL.fullmatch(cell) for row in rows for cell in row.cells[:2]):
        return _from_names(rows, size)
    edges = [_weighted_edge(row) for row in rest]
    if _starts_with_counts(first, edges, size):
        return _with_counts(first._replace(cells=first.cells[:2]), edges, size, len(rest))
    return counted_from_zero(from_edges([_weighted_edge(first), *edges]), size, may_have_gaps=False)


def _starts_with_counts(first: _Row, edges: list[tuple[int, int, float]], size: int | None) -> bool:
    """For a first line that has the shape of an edge."""
    numbers = [int(cell) for cell in first.cells if cell.isdecimal()]
    if not edges or len(numbers) < max(len(first.cells), 2):
        return False
    num_nodes, num_edges = numbers[:2]
    nodes = {node for edge in edges for node in edge[:2]}
    are_enough = num_nodes > max(nodes) or (num_nodes == max(nodes) and 0 not in nodes)
    if not are_enough or (num_edges != len(edges) and num_edges <= max(nodes)):
        return False
    if len(numbers) == 2 and (num_nodes == num_edges or size == num_nodes):
        return True
    if size is None:
        raise first.error(f"may be an edge, or the numbers of nodes and edges; {_GIVE_THE_SIZE}")
    return False


def counted_from_zero(listed: Lattice, size: int | None, *, may_have_gaps: bool = True) -> Lattice:
    """The lattice of `size` qubits for edges whose numbers may start at 0 or 1."""
    used = {qubit for edge in listed.edges for qubit in edge}
    if size is None:
        unused = sorted(set(range(listed.num_qubits)) - used)
        if used and 0 in unused:
            raise ValueError(
                f"qubit 0 has no edge, so the nodes may count from 1; {_GIVE_THE_SIZE}: "
                f"{listed.num_qubits - 1} if they do, or {listed.num_qubits} to keep that qubit"
            )
        if unused and not may_have_gaps:
            raise ValueError(
                f"qubit {unused[0]} has no edge, so it may be no node; number the nodes without gaps, "
                f"or {_GIVE_THE_SIZE}: {listed.num_qubits} keeps that qubit"
            )
        return listed
    if 0 not in used and size == listed.num_qubits - 1:
        shifted = from_edges([(a - 1, b - 1, weight) for (a, b), weight in listed._weighted_edges()])
        return shifted._with_names(range(1, size + 1))
    return replace(listed, num_qubits=_checks.integer(size, "the number of qubits", listed.num_qubits))


def _from_names(rows: list[_Row], size: int | None) -> Lattice:
    """Nodes with names are numbered as they first appear."""
    first, *rest = rows
    if len(first.cells) not in (2, 3):
        raise first.error("is not two nodes and perhaps a weight")
    is_apart = set(first.cells).isdisjoint(cell for row in rest for cell in row.cells)
    if len(first.cells) == 2 and is_apart and size is None:
        raise first.error(f"may be an edge or a header; write a header as 'source target', or {_GIVE_THE_SIZE}")
    names = dict.fromkeys(cell for row in rows for cell in row.cells[:2])
    if size is None:
        _refuse_two_spellings(names)
    qubit_of = {name: qubit for qubit, name in enumerate(names)}
    edges = [(qubit_of[row.cells[0]], qubit_of[row.cells[1]], _weight_in(row)) for row in rows]
    return from_edges(edges, num_qubits=size)._with_names(names)


def _refuse_two_spellings(names: Iterable[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        earlier = spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)
        if earlier != name:
            raise ValueError(f"{earlier!r} and {name!r} may be one node; spell them alike, or {_GIVE_THE_SIZE}")


def _rows_of_table(text: str) -> list[_Row]:
    """Without its comments, title and header, and with the two nodes first."""
    if re.match(r"\s*%%MatrixMarket", text, re.I):
        raise ValueError("Matrix Market files are not supported; write it with networkx.write_weighted_edgelist")
    lines = [(line, _without_comment(content)) for line, content in enumerate(text.split("\n"), 1)]
    lines = [(line, content) for line, content in lines if CONTENT.search(content) and content[:4] != "sep="]
    start = _num_heading_lines([content for _, content in lines])
    for count, (line, content) in enumerate(lines[:start]):
        if count == _MAX_TITLE_LINES or _looks_like_an_edge(content):
            raise _Row(line, [content.strip()]).error("is not two nodes and perhaps a weight")
    if 0 < start < len(lines):
        line, content = lines[start - 1]
        header = _Row(line, _fields_of(content.lower().rstrip(" \t,;")))
        table = [_Row(line, _fields_of(content)) for line, content in lines[start:]]
        if _is_header(header.cells, table[0].cells) and "{" not in text:
            return _by_header(header, table)
    return [_row_of(line, content) for line, content in lines[start:]]


def _without_comment(line: str) -> str:
    """The attributes of networkx may hold a colour such as '#ff0000'."""
    if "#" not in line and "%" not in line and "//" not in line:
        return line
    return line if re.match(r"[^#%]*\{.*\}\W*$", line) else _COMMENT.sub("", line)


def _fields_of(line: str) -> list[str]:
    delimiter, fields = split_row(line)
    return fields if delimiter else line.split()


def _num_heading_lines(lines: list[str]) -> int:
    """The lines above the first that starts with a number. Above nodes with names, only a known header counts."""
    for count, line in enumerate(lines):
        if re.match(r'[\s",;]*[+-]?[0-9]+\b', line):
            return count
    table = [_fields_of(line.lower()) for line in lines]
    for count, names in enumerate(table[:_MAX_TITLE_LINES]):
        # Nodes themselves may be called a, b or q1.
        has_plain_words = sum(name.isalpha() and len(name) > 1 for name in names) > 1
        if all(map(_is_known_name, names)) and (has_plain_words or "weight" in names):
            return count + 1
    return 0


def _looks_like_an_edge(line: str) -> bool:
    """Such as 'a 1' or 'a b 0.5', which must not be skipped as a title."""
    cells = re.findall(r'[^\s,;"]+', line)
    return "{" in line or (len(cells) in (2, 3) and NUMBER_CELL.fullmatch(cells[-1]) is not None)


def _is_header(names: list[str], first_row: list[str]) -> bool:
    """A line of other words is a title, unless it has one for each column."""
    num_cells = max((index + 1 for index, cell in enumerate(first_row) if cell), default=0)
    return len(names) > 2 and (len(names) == num_cells or all(map(_is_known_name, names[:3])))


def _is_known_name(name: str) -> bool:
    return name in _WEIGHT_NAMES | _INDEX_NAMES | _NOTE_NAMES or _END_NAMES.fullmatch(name) is not None


def _by_header(header: _Row, table: list[_Row]) -> list[_Row]:
    names = header.cells
    columns = [k for k, name in enumerate(names) if name not in _INDEX_NAMES | _NOTE_NAMES]
    # The name j is a node beside i, and a coupling beside two others.
    weights = [k for k in columns if names[k] in _WEIGHT_NAMES][-1:] if len(columns) == 3 else []
    ends = sorted((k for k in columns if k not in weights), key=lambda k: names[k] in ("target", "dst", "to"))
    if len(ends) != 2:
        raise header.error("must name two columns of nodes, and perhaps one called weight; start a title with #")
    rows = []
    for row in table:
        cells = [row.cells[k] if k < len(row.cells) else "" for k in ends + weights]
        if not all(cells) or any(row.cells[len(names) :]):
            raise row.error(f"does not fill the columns {', '.join(names)}")
        rows.append(row._replace(cells=cells))
    return rows
