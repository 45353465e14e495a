"""Names with spaces, quotes, `$(...)` and control characters reach every reader as text."""

import json
import os
import re
import subprocess

from harness import CSRAID, REPO, noise
from harness.serve_rig import ServeRig
from harness.target import Export

ARRAY = """-a "b" $(touch x) `touch y` 'c' \\ é!"""
# These would set a terminal's title, clear it, and turn the line around.
CONTROLS = "\x1b]0;t\x07\x9b2J\r\u202e"
MEMBER, FILE = f"m'$(touch x){CONTROLS}\n", f'data/f "$(touch x){CONTROLS}\n.img'
RAW = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")
OWN_COLOURS = re.compile(r"\x1b\[\d+m")


def serve(lab):
    """The YAML takes no control characters, so those come with members that are added."""
    rig = ServeRig(lab, name=ARRAY)
    rig.top["on_event"] = ["sh", "-c", "cat >>events"]
    target = rig.serve()
    assert "is filled" in printed(rig, "replace", "--size=64M", "-w", "--", ARRAY, "a.img", FILE)
    target.file_bdev(lab.file("m"), MEMBER)
    assert "is filled" in printed(rig, "replace", "--wait", "--", ARRAY, "b.img", MEMBER)
    return rig


def printed(rig, verb, *args, target=True):
    """What a terminal would get, less csraid's own colours."""
    where = ["--socket", rig.target.socket] if target else []
    env = {**os.environ, "CLICOLOR_FORCE": "1"}
    how = {"cwd": rig.lab.dir, "env": env, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    text = subprocess.run([CSRAID, verb, *where, *args], **how, timeout=60).stdout.decode()
    text = OWN_COLOURS.sub("", text)
    assert not RAW.search(text), (verb, text)
    return text


def test_no_command_log_metric_or_event_lets_a_name_act(lab):
    rig = serve(lab)
    (subsystem,) = [it for it in rig.target.rpc("nvmf_get_subsystems") if it.get("namespaces")]
    export = Export(rig.export.port, subsystem["nqn"])
    export.write(noise(8))
    assert ARRAY in printed(rig, "status") and ARRAY in printed(rig, "iostat", "-c1", "-i0.1")
    (status,) = json.loads(printed(rig, "status", "--json"))
    assert status["name"] == ARRAY and status["base_bdevs_list"][1]["name"] == MEMBER
    page = printed(rig, "status", "--prometheus")
    lab.run(REPO / "scripts/promtool", "check", "metrics", input=page, timeout=600)
    assert f"array={json.dumps(ARRAY, ensure_ascii=False)}" in page
    assert "has left" in printed(rig, "remove", "--", ARRAY, MEMBER)
    assert "is filled" in printed(rig, "add", "--size=64M", "--wait", "--", ARRAY, f"{FILE}2")
    assert "no member" in printed(rig, "remove", "--", ARRAY, CONTROLS)
    assert "no array" in printed(rig, "status", CONTROLS)
    assert ARRAY in printed(rig, "events") and ARRAY in printed(rig, "rename", "--", ARRAY, "$(x)")
    events = [json.loads(line) for line in printed(rig, "events", "--json").split("\n")[:-1]]
    assert {(ARRAY, MEMBER)} <= {(it["array"], it.get("member")) for it in events}
    heard = lab.dir / "events"
    rig.target.wait_for(lambda: heard.exists() and b"array_renamed" in heard.read_bytes(), "events")
    assert json.loads(heard.read_bytes().split(b"\n")[0]) == events[0]
    assert export.holds(noise(8))
    rig.target.stop()
    assert not RAW.search(rig.target.log_path.read_bytes().decode())

    assert "is valid" in printed(rig, "check", rig.yaml(), target=False)
    assert json.loads(printed(rig, "config", rig.yaml(), target=False))
    for flags in [], ["--json"]:
        assert "$(x)" in printed(rig, "examine", *flags, FILE, f"{FILE}3", target=False)
    assert "is blank" in printed(rig, "wipe", "--yes", FILE, target=False)
    assert not (lab.dir / "x").exists() and not (lab.dir / "y").exists()


def test_a_suggested_command_can_be_pasted(lab):
    rig = serve(lab)
    printed(rig, "stop", "--", ARRAY)

    def paste(verb):
        lines = printed(rig, "status").splitlines()
        (command,) = [line for line in lines if line.startswith(f"    csraid {verb}")]
        lab.run("bash", "-c", command, env={"PATH": f"{CSRAID.parent}:{os.environ['PATH']}"})

    paste("assemble")
    rig.target.rpc("bdev_csraid_remove_base_bdev", name=ARRAY, base_bdev=MEMBER)
    paste("add")
    rig.target.wait_array(ARRAY, "online")
    assert not (lab.dir / "x").exists() and not (lab.dir / "y").exists()
