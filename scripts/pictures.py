"""Redraw the pictures of the manual in docs/images: all of them, or those that are named.

A picture is drawn by the page whose Python blocks save it, or else by the last command
``$ python demos/...`` above it in the gallery. Those that need the SPE10 rock are left as they
are, unless PERMEABILITY names its file.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
IMAGES = ROOT / "docs/images"
PICTURE = r"\]\((?:docs/)?images/([^)]+)\)"
COMMAND = r"^\$ python (demos/.*)"
ROCK = "spe_perm.dat"
WIDTH = 1200  # pixels; wider than the manual's column on a fine screen


def blocks(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def sources() -> dict[str, tuple[str, ...]]:
    """For each picture, the arguments with which Python draws it in the current folder."""
    found = {}
    for page in PAGES:
        code, demo = "\n".join(blocks(page)), ()
        for command, name in re.findall(f"{COMMAND}|{PICTURE}", page.read_text(), re.MULTILINE):
            if command and page.name == "gallery.md":
                script, *flags = shlex.split(command, comments=True)
                demo = (str(ROOT / script), *flags, "--output", ".")
            elif name and f'"{name}"' in code:
                found[name] = ("-c", code)
            elif demo and name.startswith(Path(demo[0]).stem):
                found[name] = demo
    return found


def shrink(drawn: Path, kept: Path) -> None:
    picture = Image.open(drawn).convert("RGB")
    picture.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
    # Median cut would spend its colours on the large areas, and lose those of thin lines.
    picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(kept, optimize=True)


def main(wanted: list[str]) -> None:
    found, rock = sources(), os.environ.get("PERMEABILITY")
    if unknown := set(wanted) - set(found):
        sys.exit(f"No page of the manual draws {', '.join(sorted(unknown))}.")
    for source in dict.fromkeys(found[name] for name in wanted or found):
        names = [name for name in found if found[name] == source]
        if ROCK in source and not rock:
            print(f"Left {', '.join(names)}: PERMEABILITY=FILE must give the SPE10 rock.")
            continue
        print(f"Drawing {', '.join(names)}", flush=True)
        arguments = [os.path.abspath(rock) if word == ROCK else word for word in source]
        with TemporaryDirectory() as folder:
            subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
            for name in names:
                shrink(Path(folder, name), IMAGES / name)


if __name__ == "__main__":
    main(sys.argv[1:])
