"""Install what setup.cfg asks for and this Python lacks, for the package and the named extras."""

import argparse
import configparser
import re
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def installed(requirement: str) -> bool:
    try:
        metadata.distribution(re.split(r"[^\w.-]", requirement)[0])
    except metadata.PackageNotFoundError:
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extras", nargs="*")
    parser.add_argument(
        "--link", action="store_true", help="let this Python import firedarcy from this checkout"
    )
    arguments = parser.parse_args()
    if arguments.link:
        Path(sysconfig.get_path("purelib"), "firedarcy-checkout.pth").write_text(f"{ROOT}\n")

    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lists = [setup["options"]["install_requires"]]
    lists += [setup["options.extras_require"][extra] for extra in arguments.extras]
    missing = [name for name in "\n".join(lists).split() if not installed(name)]
    if missing:
        print(f"Installing {', '.join(missing)} in {sys.prefix}", flush=True)
        sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]))


if __name__ == "__main__":
    main()
