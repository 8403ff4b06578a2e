"""The command line: ``python -m qinikit lessons`` and ``python -m qinikit reproduce``."""

import argparse
import shutil
import sys
from pathlib import Path

from qinikit._errors import QiniError
from qinikit.paper._experiments import TABLES, as_they_finish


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
    names = options.tables or TABLES
    for name, table in as_they_finish(names, repetitions, shrink, options.seed, options.jobs, True):
        table.to_csv(options.out / f"{name}.csv", index=False, float_format="%.5g")
        print(f"Wrote {options.out / name}.csv")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m qinikit")
    commands = parser.add_subparsers(required=True, dest="command")
    lessons = commands.add_parser("lessons", help="copy the lessons; never overwrites a file")
    lessons.add_argument("folder", type=Path, nargs="?", default=Path("qinikit-lessons"))
    rerun = commands.add_parser("reproduce", help="rerun the paper's experiments")
    rerun.add_argument("tables", nargs="*", help=f"default: all of {', '.join(TABLES)}")
    rerun.add_argument("--quick", action="store_true", help="10 repetitions, a tenth of the buyers")
    rerun.add_argument(
        "--out", type=Path, default=Path("qinikit-results"), help="for the CSV files"
    )
    rerun.add_argument("--jobs", type=int, default=-1, help="workers (default: all cores)")
    rerun.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    try:
        if options.command == "lessons":
            copy_lessons(options.folder)
        else:
            reproduce(options)
    except (QiniError, OSError) as error:
        sys.exit(f"qinikit: {error}")
    except KeyboardInterrupt:
        sys.exit("qinikit: interrupted. Tables that were written are complete.")


if __name__ == "__main__":
    main()
