"""Use the installed wheel as a new user would: run the README's examples, and copy the lessons.

Its one argument is the README's path. Run it in a temporary folder outside the checkout.
"""

import re
import sys
from pathlib import Path

import qinikit
from qinikit.__main__ import main

readme = Path(sys.argv[1])
if not Path(qinikit.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()):
    sys.exit(f"qinikit was imported from {qinikit.__file__}, and not from the wheel.")

examples = re.findall(r"```python\n(.*?)```", readme.read_text(encoding="utf-8"), flags=re.S)
if not examples:
    sys.exit(f"{readme} has no examples.")
exec(compile("".join(examples), str(readme), "exec"), {})

qinikit.paper.load("cluster_size")  # a data file of the package
main(["lessons", "lessons"])
tutorials = readme.parent / "tutorials"
for pattern in ("*.ipynb", "solutions/*.ipynb", "figures/*", "reference/*"):
    for file in tutorials.glob(pattern):
        if not ("lessons" / file.relative_to(tutorials)).is_file():
            sys.exit(f"The wheel lacks {file}.")
