"""After Run All, a student can rerun any cell, and it still reads the objects that it read."""

import ast
import runpy
import symtable
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[2] / "tutorials" / "source"
versions = runpy.run_path(str(SOURCE / "build.py"))["versions"]


def global_reads(scope):
    own = {s.get_name() for s in scope.get_symbols() if s.is_referenced() and s.is_global()}
    return own.union(*map(global_reads, scope.get_children()))


def reads_and_bindings(cell):
    """The names that a cell takes from other cells, and the names that it binds."""
    taken, bound = set(), set()
    for statement in ast.parse(cell).body:
        scope = symtable.symtable(ast.unparse(statement), "cell", "exec")
        reads = global_reads(scope)
        binds = {s.get_name() for s in scope.get_symbols() if s.is_assigned() or s.is_imported()}
        # From Python 3.12, a comprehension's variables are listed in the enclosing scope.
        nodes = list(ast.walk(statement))
        loops = [node.target for node in nodes if isinstance(node, ast.comprehension)]
        inner = [node for target in loops for node in ast.walk(target)]
        stores = [n for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        only_inner = {n.id for n in stores} - {n.id for n in stores if n not in inner}
        reads, binds = reads - (only_inner & binds), binds - only_inner
        if isinstance(statement, ast.AugAssign):
            reads |= binds
        elif not isinstance(statement, ast.Assign):  # a loop or a block reads what it has bound
            reads -= binds
        taken |= reads - bound
        bound |= binds
    return taken, bound


def rebound_names(cells):
    """The names that pass from one cell to another, and that more than one cell binds."""
    reads, bindings = zip(*map(reads_and_bindings, cells), strict=True)
    return sorted(n for n in set().union(*reads) if sum(n in bound for bound in bindings) > 1)


@pytest.mark.parametrize(
    ("cells", "rebound"),
    [
        (["curve = 1", "print(curve)", "curve = 2"], ["curve"]),
        (["curve = 1", "def f(): return curve", "for curve in []: pass"], ["curve"]),
        (["df = 1", "df = df + 1"], ["df"]),
        (["n = 1", "n += 1"], ["n"]),
        (["answer = 1\nprint(answer)", "answer = 2\nprint(answer)"], []),
        (["w = 1", "print(w)", "[w for w in []]", "def f(w): return w"], []),
    ],
)
def test_a_rebound_name_is_found_and_a_cells_own_name_is_not(cells, rebound):
    assert rebound_names(cells) == rebound


@pytest.mark.parametrize("source", sorted(SOURCE.glob("[0-9]*.md")), ids=lambda path: path.stem)
def test_no_lesson_rebinds_a_name_that_another_cell_reads(source):
    for _, notebook in versions(source):
        assert rebound_names([c.source for c in notebook.cells if c.cell_type == "code"]) == []
