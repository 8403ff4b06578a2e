"""The command line: ``python -m qinikit`` with ``lessons``, ``reproduce`` or ``homework``."""

import argparse
import io
import shutil
import sys
import textwrap
from pathlib import Path

from qinikit._errors import QiniError
from qinikit._homework import grade, make
from qinikit._homework.roster import read_roster
from qinikit._homework.sets import SETS
from qinikit.paper._experiments import ALL_TABLES, as_they_finish

RUNS_CODE = (
    "Grading runs the students' code with your own rights, and is no sandbox. Use an account or "
    "a machine that holds nothing of value."
)


def _say(*lines: str) -> None:
    for line in lines:
        print(textwrap.fill(line, 80, break_long_words=False, break_on_hyphens=False), flush=True)


def copy_lessons(folder: Path) -> None:
    package = Path(__file__).parent
    installed = package / "_tutorials"
    source = installed if installed.is_dir() else package.parent / "tutorials"
    copied = kept = 0
    for file in sorted(source.rglob("*")):
        path = file.relative_to(source)
        hidden = any(part.startswith((".", "__")) for part in path.parts)
        if not file.is_file() or hidden or path.parts[0] in ("source", "conftest.py"):
            continue
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(folder / path, "xb") as copy, open(file, "rb") as original:
                shutil.copyfileobj(original, copy)
            copied += 1
        except FileExistsError:
            kept += 1
    print(f"Copied {copied} files to {folder}, and left {kept} that were already there.")
    print(f'Open them with: jupyter lab "{folder / "index.ipynb"}"')


def reproduce(options: argparse.Namespace) -> None:
    options.out.mkdir(parents=True, exist_ok=True)  # fail now, and not after the run
    repetitions, shrink = (10, 10) if options.quick else (150, 1)
    names = options.tables or ALL_TABLES
    for name, table in as_they_finish(names, repetitions, shrink, options.seed, options.jobs, True):
        table.to_csv(options.out / f"{name}.csv", index=False, float_format="%.5g")
        print(f"Wrote {options.out / name}.csv")


def make_homework(options: argparse.Namespace) -> None:
    roster = read_roster(options.roster, options.id)
    ids = roster.ids
    for row in roster.skipped:
        _say(f"Skipped a header, or another row that is no student: {row[:100]!r}")
    _say(f"{len(ids)} students, from {ids[0]!r} to {ids[-1]!r}.")
    make.make(roster, options.folder, options.set)
    _say(f"Give each student their own folder from {options.folder / 'students'}.")
    _say(f"Keep {options.folder / 'key'} to yourself, and keep a copy: grading needs it.")


def grade_homework(options: argparse.Namespace) -> None:
    _say(RUNS_CODE)
    paths = options.folder, options.submissions, options.out
    _say(*grade.grade(*paths, options.timeout, options.jobs, options.column))


def _homework_parser(parser: argparse.ArgumentParser) -> None:
    steps = parser.add_subparsers(required=True, dest="step")
    making = steps.add_parser("make", help="write a notebook and own data for each student")
    making.add_argument("roster", type=Path, help="a gradebook, or a list with a column of ids")
    making.add_argument("--id", metavar="COLUMN", help="the column to take as the id")
    making.add_argument("folder", type=Path, help="gets students/ and key/")
    making.add_argument("--set", choices=SETS, default="design", help="default: design")
    making.set_defaults(run=make_homework)
    grading = steps.add_parser("grade", help="run and mark the notebooks", description=RUNS_CODE)
    grading.add_argument("folder", type=Path, help="the one that `make` wrote")
    grading.add_argument("submissions", type=Path, help="a folder or a zip, with the notebooks")
    grading.add_argument("--out", type=Path, default=Path("marks.csv"), help="default: marks.csv")
    grading.add_argument(
        "--timeout", type=float, default=grade.SECONDS, help="seconds for a notebook (default: 60)"
    )
    grading.add_argument("--jobs", type=int, help="notebooks at a time (default: up to 4)")
    grading.add_argument(
        "--column", help="the gradebook's column for the marks (default: a new one)"
    )
    grading.set_defaults(run=grade_homework)


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Windows pipe cannot hold every name
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(prog="python -m qinikit")
    commands = parser.add_subparsers(required=True, dest="command")
    lessons = commands.add_parser("lessons", help="copy the lessons; never overwrites a file")
    lessons.add_argument("folder", type=Path, nargs="?", default=Path("qinikit-lessons"))
    rerun = commands.add_parser("reproduce", help="rerun the paper's experiments")
    rerun.add_argument("tables", nargs="*", help=f"default: all of {', '.join(ALL_TABLES)}")
    rerun.add_argument("--quick", action="store_true", help="10 repetitions, a tenth of the buyers")
    rerun.add_argument(
        "--out", type=Path, default=Path("qinikit-results"), help="for the CSV files"
    )
    rerun.add_argument("--jobs", type=int, default=-1, help="workers (default: all cores)")
    rerun.add_argument("--seed", type=int, default=0)
    lessons.set_defaults(run=lambda options: copy_lessons(options.folder))
    rerun.set_defaults(run=reproduce)
    _homework_parser(commands.add_parser("homework", help="make or grade a class's homework"))
    options = parser.parse_args(arguments)
    try:
        options.run(options)
    except (QiniError, OSError) as error:
        sys.exit(f"qinikit: {error}")
    except KeyboardInterrupt:
        sys.exit("qinikit: interrupted. Files that were written are complete.")


if __name__ == "__main__":
    main()
