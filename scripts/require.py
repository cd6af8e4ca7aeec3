"""Install what setup.cfg asks for and this Python lacks, for the package and the named extras."""

import argparse
import configparser
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement  # Firedrake brings it

ROOT = Path(__file__).resolve().parents[1]


def satisfied(line: str) -> bool:
    """Whether this Python has the package in a version that fits, or has no need of it."""
    requirement = Requirement(line)
    if requirement.marker and not requirement.marker.evaluate():
        return True
    try:
        version = metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return False
    return requirement.specifier.contains(version, prereleases=True)


def requirements(extras: list[str]) -> list[str]:
    setup = configparser.ConfigParser(inline_comment_prefixes=("#",))
    setup.read(ROOT / "setup.cfg")
    lists = [setup["options"]["install_requires"]]
    lists += [setup["options.extras_require"][extra] for extra in extras]
    return list(dict.fromkeys(filter(None, "\n".join(lists).splitlines())))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extras", nargs="*")
    parser.add_argument(
        "--link", action="store_true", help="let this Python import firedarcy from this checkout"
    )
    arguments = parser.parse_args()
    if arguments.link:
        Path(sysconfig.get_path("purelib"), "firedarcy-checkout.pth").write_text(f"{ROOT}\n")

    missing = [line for line in requirements(arguments.extras) if not satisfied(line)]
    if missing:
        print(f"Installing {', '.join(missing)} in {sys.prefix}", flush=True)
        sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]))


if __name__ == "__main__":
    main()
