"""scripts/structure.py, on small trees that break each of its rules and that nearly do."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parent.parent / "scripts" / "structure.py"
SOUND = {
    "Cargo.toml": '[workspace]\nmembers = ["engine"]',
    "src/lib.rs": "mod vbdev;",
    "src/vbdev/mod.rs": "mod io; mod lifecycle; mod log; mod rpc; fn f() { rpc::register() }",
    "src/vbdev/rpc/mod.rs": "use super::lifecycle::{start, stop::stop};",
    "src/vbdev/lifecycle/mod.rs": "pub mod start; pub mod stop;",
    "src/vbdev/lifecycle/start.rs": "use super::stop; use crate::vbdev::io::Member;",
    "src/vbdev/lifecycle/stop.rs": "use crate::vbdev::log::log;",
    "src/vbdev/io/mod.rs": "pub struct Member; impl Member {}",
    "src/vbdev/log.rs": "",
    "engine/Cargo.toml": "",
    "engine/src/lib.rs": "mod journal; mod lane; pub use lane::State;",
    "engine/src/lane.rs": "pub struct State<T>(T); impl<T> State<T> {} impl State<u8> {}",
    "engine/src/journal.rs": "",
}


@pytest.fixture
def problems(tmp_path):
    """What the script says of the sound tree, with some text added to some of its files."""

    def run(additions):
        for name in SOUND | additions:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{SOUND.get(name, '')}\n{additions.get(name, '')}")
        done = subprocess.run([sys.executable, SCRIPT, tmp_path], capture_output=True, text=True)
        assert done.returncode == (1 if done.stderr else 0)
        assert "Traceback" not in done.stderr
        return done.stderr

    return run


def test_a_sound_tree_passes(problems):
    assert problems({}) == ""


@pytest.mark.parametrize(
    "code",
    [
        "use super::start;",
        "use super::start::*;",
        "use super::{start::{self as begin}, stop};",
        "use crate::vbdev::lifecycle::start::start;",
        "fn f() { super::start::start() }",
        "use crate::vbdev::lifecycle; fn f() { lifecycle::start::start() }",
        "mod inner { use super::super::start; }",
        "const QUOTE: char = '\"'; use super::start; const EMPTY: &'static str = \"\";",
    ],
)
def test_a_ring_is_found_however_it_is_spelt(problems, code):
    said = problems({"src/vbdev/lifecycle/stop.rs": code})
    assert "in a ring" in said
    assert "lifecycle/stop.rs -> lifecycle/start.rs" in said


def test_a_child_may_import_its_parent_only_if_that_does_not_import_it(problems):
    child = {"src/vbdev/lifecycle/stop.rs": "use super::LIMIT;"}
    assert problems(child) == ""
    assert "in a ring" in problems(child | {"src/vbdev/lifecycle/mod.rs": "pub use stop::stop;"})


@pytest.mark.parametrize(
    "file, code, target",
    [
        ("io/mod.rs", "use super::lifecycle::stop;", "lifecycle/stop.rs"),
        ("lifecycle/mod.rs", "use super::rpc::register;", "rpc/mod.rs"),
        ("log.rs", "use super::io::Member;", "io/mod.rs"),
    ],
)
def test_an_import_from_a_higher_layer_is_found_without_a_ring(problems, file, code, target):
    said = problems({f"src/vbdev/{file}": code})
    assert f"src/vbdev/{file} imports src/vbdev/{target}" in said
    assert "in a ring" not in said


def test_a_new_folder_must_be_given_a_layer(problems):
    said = problems({"src/vbdev/mod.rs": "mod lease;", "src/vbdev/lease/mod.rs": ""})
    assert "src/vbdev/lease is in no layer" in said


def test_comments_and_strings_import_nothing(problems):
    code = """
        /// See [`super::start`].
        /* /* nested */ use super::start; */
        const A: &str = "\\" super::start";
        const B: &str = r#" " super::start "#;
    """
    assert problems({"src/vbdev/lifecycle/stop.rs": code}) == ""


@pytest.mark.parametrize(
    "code",
    [
        "use super::lane::State; impl State<u16> {}",
        "use crate::State; #[cfg(test)] impl<T: Fn() -> u8> State<T> {}",
        "use super::*; impl<T> State<T> where T: for<'a> From<&'a u8> {}",
        "use crate::State as Lane; impl Lane<u16> {}",
        "type Lane = crate::State<u16>; impl Lane {}",
        "mod inner { impl crate::lane::State<u16> {} }",
    ],
)
def test_methods_in_a_second_file_are_found(problems, code):
    said = problems({"engine/src/journal.rs": code})
    assert "State has methods in 2 files: engine/src/journal.rs, engine/src/lane.rs" in said


@pytest.mark.parametrize(
    "code",
    [
        "use super::*; struct State; impl State {}",
        "use crate::State; impl<T> Default for State<T> {}",
        "use crate::State; fn f(_: impl State) -> impl State {}",
    ],
)
def test_namesakes_and_trait_impls_are_allowed(problems, code):
    assert problems({"engine/src/journal.rs": code}) == ""


def test_test_crates_and_types_from_macros_are_checked(problems):
    crate = {
        "engine/tests/big/main.rs": "mod more; define!(Rig); impl Rig {}",
        "engine/tests/big/more.rs": "use super::Rig; impl Rig {}",
    }
    assert "Rig has methods in 2 files" in problems(crate)


def test_a_module_without_a_file_is_reported(problems):
    assert "cannot read" in problems({"engine/src/lib.rs": "mod absent;"})


def test_a_module_is_read_from_where_its_attribute_says(problems):
    crate = {
        "engine/src/lib.rs": '#[path = "parts/extra.rs"] mod more;',
        "engine/src/parts/extra.rs": "impl crate::State<u16> {}",
    }
    assert "State has methods in 2 files" in problems(crate)
