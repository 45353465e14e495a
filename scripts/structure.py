#!/usr/bin/env python3
"""Checks the shape of the Rust source, where the compiler does not.

- In src/vbdev, no files import each other in a ring, and imports only go down LAYERS.
- In every crate of the workspace, a type's inherent `impl` blocks are all in one file.

Any path that leads into another file counts as an import, in a `use` or not. Declaring a module
with `mod` does not. Macros are not expanded.

Usage: structure.py [WORKSPACE]
"""

import graphlib
import re
import sys
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

LAYERED = Path("src/vbdev")
# From the top. Any other file directly in LAYERED is a leaf, below them all.
LAYERS = ("mod.rs", "rpc", "volumes", "global.rs", "lifecycle", "io")

TOKEN = re.compile(
    r"""
      //[^\n]*                            # a comment
    | [bc]?r(?P<hashes>\#*)".*?"(?P=hashes)  # a raw string
    | [bc]?"(?:\\.|[^"\\])*"              # a string
    | '(?:\\.[^']*|[^'\\])'               # a character
    | (?P<code>\#\[path\ =\ "[^"]*"\]|/\*|::|->|['$]?\w+|\S)
    """,
    re.VERBOSE | re.DOTALL,
)
COMMENT_EDGE = re.compile(r"/\*|\*/")
PATH_ATTRIBUTE = re.compile(r'#\[path = "(.*)"\]')

RustPath = tuple[str, ...]


def tokenize(source: str) -> list[str]:
    """The tokens of the code, without comments, strings or characters."""
    tokens = []
    position = 0
    while match := TOKEN.search(source, position):
        position = match.end()
        if match["code"] == "/*":
            depth = 1
            while depth and (edge := COMMENT_EDGE.search(source, position)):
                depth += 1 if edge[0] == "/*" else -1
                position = edge.end()
        elif match["code"]:
            tokens.append(match["code"])
    return tokens


@dataclass(eq=False)
class Module:
    file: Path
    # Where the files of its child modules are.
    folder: Path
    parent: "Module | None" = None
    children: dict[str, "Module"] = field(default_factory=dict)
    types: set[str] = field(default_factory=set)
    # What each name from a `use` or a `type` stands for.
    aliases: dict[str, RustPath] = field(default_factory=dict)
    globs: list[RustPath] = field(default_factory=list)
    # Every path that it mentions.
    paths: list[RustPath] = field(default_factory=list)
    # The type of each inherent `impl`.
    impls: list[RustPath] = field(default_factory=list)

    def root(self) -> "Module":
        return self.parent.root() if self.parent else self

    def walk(self) -> Iterator["Module"]:
        yield self
        for child in self.children.values():
            yield from child.walk()


class Parser:
    """Reads as much of one file as a Module records, and the files of its child modules."""

    def __init__(self, file: Path) -> None:
        # Reversed, so that the next token is the last.
        self.tokens = tokenize(file.read_text(encoding="utf-8"))[::-1]

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self) -> str:
        return self.tokens.pop() if self.tokens else ""

    def accept(self, token: str) -> bool:
        found = self.peek() == token
        if found:
            self.take()
        return found

    def path(self) -> RustPath:
        segments = []
        while self.peek().isidentifier():
            segments.append(self.take())
            if not self.accept("::"):
                break
        return tuple(segments)

    def body(self, module: Module) -> None:
        """Reads up to the end of the file, or of an inline module."""
        depth, previous = 0, ";"
        while (token := self.peek()) and depth >= 0:
            if token == "impl" and previous in ("{", "}", ";", "]"):
                self.note_impl(module)
            path = self.path()
            if not path:
                self.take()
                depth += {"{": 1, "}": -1}.get(token, 0)
            elif len(path) > 1:
                module.paths.append(path)
            elif token == "use":
                self.use_tree(module, ())
            elif token == "mod" and self.peek().isidentifier():
                self.child(module, self.take(), previous)
                token = ";"
            elif token in ("struct", "enum", "union", "trait"):
                module.types.add(self.peek())
            elif token == "type" and depth == 0:
                self.type_alias(module)
            previous = token

    def child(self, parent: Module, name: str, previous: str) -> None:
        folder = parent.folder / name
        if self.accept("{"):
            self.body(parent.children.setdefault(name, Module(parent.file, folder, parent)))
            return
        file = folder / "mod.rs" if (folder / "mod.rs").exists() else folder.with_suffix(".rs")
        if attribute := PATH_ATTRIBUTE.fullmatch(previous):
            file = (parent.file.parent / attribute[1]).resolve()
        parent.children[name] = Module(file, folder, parent)
        Parser(file).body(parent.children[name])

    def use_tree(self, module: Module, prefix: RustPath) -> None:
        path = prefix + self.path()
        if self.accept("{"):
            while self.peek() not in ("}", ""):
                remaining = len(self.tokens)
                self.use_tree(module, path)
                # In a macro there may be tokens that are no part of a path.
                if not self.accept(",") and len(self.tokens) == remaining:
                    self.take()
            self.take()
        elif self.accept("*"):
            module.globs.append(path)
            module.paths.append(path)
        elif path:
            path = path[:-1] if path[-1] == "self" and prefix else path
            module.aliases[self.take() if self.accept("as") else path[-1]] = path
            module.paths.append(path)

    def type_alias(self, module: Module) -> None:
        name = self.take()
        while self.peek() not in ("=", ";", ""):
            self.take()
        if self.accept("=") and (path := self.path()):
            module.aliases[name] = path
            module.paths.append(path)

    def note_impl(self, module: Module) -> None:
        """Looks ahead at the header of an `impl`, and records its type if it names no trait."""
        outside_generics, depth = [], 0
        for token in reversed(self.tokens):
            if depth == 0 and token in ("{", "where"):
                break
            if depth == 0 and token not in ("impl", "dyn", "::", "<"):
                outside_generics.append(token)
            depth += {"<": 1, ">": -1}.get(token, 0)
        if "for" not in outside_generics and all(map(str.isidentifier, outside_generics)):
            module.impls.append(tuple(outside_generics))


def crates(workspace: Path) -> Iterator[Module]:
    """The root module of each library, program, test, benchmark and example."""

    def manifest(package: Path) -> dict[str, object]:
        return tomllib.loads((package / "Cargo.toml").read_text(encoding="utf-8"))

    table = manifest(workspace).get("workspace")
    members = table.get("members", []) if isinstance(table, dict) else []
    for package in [workspace, *(path for member in members for path in workspace.glob(member))]:
        patterns = ["src/lib.rs", "src/main.rs"]
        for folder in ("src/bin", "tests", "benches", "examples"):
            patterns += [f"{folder}/*.rs", f"{folder}/*/main.rs"]
        for kind in ("lib", "bin", "test", "bench", "example"):
            targets = manifest(package).get(kind)
            for target in targets if isinstance(targets, list) else [targets]:
                if isinstance(target, dict) and "path" in target:
                    patterns.append(target["path"])
        for file in sorted({file for pattern in patterns for file in package.glob(pattern)}):
            root = Module(file, file.parent)
            Parser(file).body(root)
            yield root


def follow(module: Module, path: RustPath) -> tuple[Module, RustPath]:
    """The last module that a path leads through, and the rest of the path."""
    if len(path) > 1 and path[0] in module.aliases and path[0] not in module.children:
        path = module.aliases[path[0]] + path[1:]
    for index, segment in enumerate(path):
        steps = {"crate": module.root(), "self": module, "super": module.parent, **module.children}
        step = steps.get(segment)
        if step is None:
            return module, path[index:]
        module = step
    return module, ()


def definition(
    module: Module, path: RustPath, seen: set[tuple[Module, RustPath]]
) -> tuple[Module, str] | None:
    """Where a type is defined and under what name, through re-exports and aliases."""
    module, rest = follow(module, path)
    if not rest or (module, rest) in seen:
        return None
    seen.add((module, rest))
    name = rest[0]
    if name in module.types:
        return module, name
    if name in module.aliases:
        return definition(module, module.aliases[name] + rest[1:], seen)
    for glob in module.globs:
        source, beyond = follow(module, glob)
        if not beyond and (found := definition(source, rest, seen)):
            return found
    return None


def scattered_types(workspace: Path, crate: Module) -> Iterator[str]:
    files: dict[tuple[Module | None, str], set[str]] = defaultdict(set)
    for module in crate.walk():
        for path in module.impls:
            # A type that a macro defines has no definition to find, and is known by name alone.
            key = definition(module, path, set()) or (None, path[-1])
            files[key].add(str(module.file.relative_to(workspace)))
    for (_, name), places in files.items():
        if len(places) > 1:
            yield (
                f"{name} has methods in {len(places)} files: {', '.join(sorted(places))}. "
                "Put them in one, or give each job a type of its own."
            )


def imports(folder: Path, roots: list[Module]) -> dict[Path, set[Path]]:
    """For each file in a folder, the others there that it imports. Paths are relative to it."""
    graph: dict[Path, set[Path]] = defaultdict(set)
    for module in (module for root in roots for module in root.walk()):
        if module.file.is_relative_to(folder):
            targets = {follow(module, path)[0].file for path in module.paths} - {module.file}
            graph[module.file.relative_to(folder)] |= {
                target.relative_to(folder) for target in targets if target.is_relative_to(folder)
            }
    return graph


def wrong_way_imports(graph: dict[Path, set[Path]]) -> Iterator[str]:
    def depth(file: Path) -> int:
        return LAYERS.index(file.parts[0]) if file.parts[0] in LAYERS else len(LAYERS)

    folders = {file.parts[0] for file in graph if len(file.parts) > 1}
    for folder in sorted(folders - set(LAYERS)):
        yield f"{LAYERED / folder} is in no layer. Add it to LAYERS in scripts/structure.py."
    for file, targets in sorted(graph.items()):
        for target in sorted(targets):
            if depth(target) < depth(file):
                yield (
                    f"{LAYERED / file} imports {LAYERED / target}, but imports run "
                    f"{' -> '.join(LAYERS)} -> other files. Pass it what it needs instead."
                )


def rings(graph: dict[Path, set[Path]]) -> Iterator[str]:
    """One ring, if there is any: breaking it often breaks others."""
    try:
        graphlib.TopologicalSorter({file: sorted(graph[file]) for file in sorted(graph)}).prepare()
    except graphlib.CycleError as error:
        ring = " -> ".join(map(str, reversed(error.args[1])))
        yield (
            f"files in {LAYERED} import each other in a ring: {ring}. "
            "Move what they share into a file below them."
        )


def check(workspace: Path) -> list[str]:
    roots = list(crates(workspace))
    graph = imports(workspace / LAYERED, roots)
    scattered = {problem for root in roots for problem in scattered_types(workspace, root)}
    return [*wrong_way_imports(graph), *rings(graph), *sorted(scattered)]


def main() -> int:
    workspace = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parent.parent
    try:
        problems = check(workspace.resolve())
    except OSError as error:
        problems = [f"cannot read {error.filename}: {error.strerror}."]
    for problem in problems:
        print(f"structure: {problem}", file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
