"""Copies the licences of the crates that are compiled into csraid, each to DESTINATION/CRATE."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

LICENCE_FILE = re.compile(r"licen[cs]e|copying|copyright|notice|unlicense", re.IGNORECASE)
PLATFORM = "x86_64-unknown-linux-gnu"


def cargo(*arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments, "--locked"], text=True)


def main(destination: Path) -> None:
    tree = cargo("tree", "--package=csraid", "--edges=normal,no-proc-macro", "--prefix=none")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    metadata = json.loads(cargo("metadata", "--format-version=1", f"--filter-platform={PLATFORM}"))
    for crate in metadata["packages"]:
        if not crate["source"] or (crate["name"], f"v{crate['version']}") not in linked:
            continue
        folder = destination / f"{crate['name']}-{crate['version']}"
        folder.mkdir(parents=True)
        # Some crates ship no text, and name their licence only here.
        authors = ", ".join(crate["authors"]) or "not stated"
        (folder / "SUMMARY").write_text(f"Licence: {crate['license']}\nAuthors: {authors}\n")
        for file in Path(crate["manifest_path"]).parent.iterdir():
            if file.is_file() and LICENCE_FILE.match(file.name):
                shutil.copyfile(file, folder / file.name)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
