"""Events, the program that is run for them, metrics over HTTP, and `csraid iostat`."""

import email
import email.policy
import http.client
import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BLOCK, CSRAID, REPO, noise
from harness.paths import built
from harness.rig import Rig
from harness.serve_rig import ServeRig, files

PROMTOOL = REPO / "scripts/promtool"
ODD = """a "b" $(touch x) 'c' \\"""


def program(lab, name, text):
    path = lab.dir / name
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


class Recorder:
    """An `on_event` program that keeps its first argument and its input."""

    def __init__(self, lab):
        self.file, self.argument = lab.file("events", 0), lab.dir / "argument"
        text = f'printf %s "$1" >{self.argument}; cat >>{self.file}'
        self.path = program(lab, "record", text)

    def events(self):
        return [json.loads(line) for line in self.file.read_text().split("\n")[:-1]]

    def kinds(self):
        return [event["kind"] for event in self.events()]


def fetch(port, path="/metrics", method="GET"):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    try:
        connection.request(method, path)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    except ConnectionError:
        return None, ""
    finally:
        connection.close()


def serving_metrics(lab, **array):
    rig, port = ServeRig(lab, **array), lab.port()
    rig.top["metrics"] = f"127.0.0.1:{port}"
    rig.serve().wait_for(lambda: fetch(port)[0] == 200, "its metrics")
    return rig, port


def sample(page, name, *labels):
    lines = [line for line in page.splitlines() if line.startswith(f"csraid_{name}{{")]
    return sum(float(line.split()[-1]) for line in lines if all(it in line for it in labels))


def test_the_program_hears_of_each_change_and_names_reach_it_as_text(lab):
    recorder = Recorder(lab)
    rig = ServeRig(lab, members=[*files("a", "b"), {**files("c")[0], "name": ODD}])
    rig.top["on_event"] = ["./record", ODD]
    target = rig.serve()
    rig.export.write(noise(64))
    rig.run("remove", "tank", ODD)
    rig.run("add", "tank", "data/d.img", "--size", "64M", "--wait")
    rig.damage(3, slice(2))
    rig.run("scrub", "tank", "--wait", code=2)
    target.wait_for(lambda: "scrub_finished" in recorder.kinds(), "the last event")

    listed = [json.loads(line) for line in rig.run("events", "--json").splitlines()]
    assert listed == recorder.events()
    assert [(event["kind"], event.get("member")) for event in listed] == [
        ("array_online", None),
        ("member_failed", ODD),
        ("array_degraded", None),
        ("rebuild_started", "d.img"),
        ("array_rebuilding", None),
        ("rebuild_finished", "d.img"),
        ("member_removed", ODD),
        ("array_online", None),
        ("data_lost", None),
        ("scrub_finished", None),
    ]
    assert all(event["array"] == "tank" and event["time"] > 1e9 for event in listed)
    assert "1 past repair" in listed[-1]["message"] and listed[-1]["severity"] == "critical"
    assert f"{ODD} in tank is not in use" in rig.run("events", "tank")
    assert recorder.argument.read_text() == ODD and not (lab.dir / "x").exists()

    target.kill()
    rig.serve().wait_for(lambda: "target_died" in recorder.kinds(), "word of the kill")
    rig.target.stop()
    rig.serve().wait_for(lambda: "array_stopped" in recorder.kinds(), "word of the stop")


def test_a_program_that_hangs_holds_up_neither_hosts_nor_a_restart(lab):
    gate, started = lab.file("gate"), lab.dir / "started"
    rig = ServeRig(lab)
    hang = f"ls -l /proc/self/fd >{started}; while [ -e {gate} ]; do sleep 0.1; done"
    rig.top["on_event"] = [program(lab, "hang", hang)]
    rig.serve().wait_for(lambda: started.exists() and started.read_text(), "the program")
    assert not re.search(r"\.img|socket:", started.read_text())
    rig.export.write(noise(64))
    rig.target.kill()
    rig.top["on_event"] = ["false"]
    rig.serve().wait_log("`on_event`: false failed")
    assert rig.export.holds(noise(64))


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("on_event", ["/no/such/program"], "not a program that can be run"),
        ("on_event", "mail -s x root", "no shell reads it"),
        ("on_event", [], "a list of a program"),
        ("metrics", "127.0.0.1", "has no port"),
    ],
)
def test_a_mistake_stops_the_start(lab, key, value, said):
    rig = ServeRig(lab)
    rig.top[key] = value
    assert said in rig.refusal()


def test_any_application_can_be_followed_and_monitored(lab):
    rig, recorder = Rig(lab).create(), Recorder(lab)
    where = "--socket", rig.target.socket
    follower = lab.start(built(CSRAID), "events", "--follow", *where)
    monitor = lab.start(built(CSRAID), "monitor", *where, "--", recorder.path)
    rig.fault("delete", name="m1")
    follower.wait_log("member_missing +m1 in tank is missing")
    rig.disconnect()
    rig.rpc("delete")
    monitor.wait_for(lambda: "array_stopped" in recorder.kinds(), "word of the stop")
    rig.kill()
    monitor.wait_for(lambda: "target_silent" in recorder.kinds(), "word of the kill")
    follower.kill()
    monitor.kill()


def test_the_example_mails_what_is_amiss_and_nothing_else(lab):
    sent = lab.dir / "sent"
    program(lab, "sendmail", f"cat >{sent}")

    def mail(*severities):
        events = [
            {"time": 0, "severity": severity, "message": f"{severity}\nBcc: {ODD}", "count": 2}
            for severity in severities
        ]
        text = "".join(json.dumps(event) + "\n" for event in events)
        path = {"PATH": f"{lab.dir}:/usr/bin:/bin"}
        lab.run(REPO / "conf/mail-events", "ops@example.org", input=text, env=path)

    mail("info")
    assert not sent.exists()
    mail("info", "critical", "warning")
    found = email.message_from_bytes(sent.read_bytes(), policy=email.policy.default)
    assert (found["To"], found["Bcc"]) == ("ops@example.org", None)
    assert f"critical?Bcc: {ODD}" in found["Subject"]
    assert found.get_content().count("(2 times)") == 3


def test_metrics_count_and_time_the_io_of_the_array_and_its_members(lab):
    rig, port = serving_metrics(lab, members=[*files("a", "b"), {**files("c")[0], "name": ODD}])
    with rig.export.connect() as host:
        for block in range(50):
            host.write(block, noise(1))
        host.read(0, 8)

    def page_with_the_read():
        page = fetch(port)[1]
        return sample(page, "array_io_bytes_total", 'op="read"') >= 8 * BLOCK and page

    page = rig.target.wait_for(page_with_the_read, "a fresh page")
    assert sample(page, "array_io_commands_total", 'op="write"') == 50
    assert sample(page, "array_io_bytes_total", 'op="write"') == 50 * BLOCK
    assert sample(page, "member_io_bytes_total", 'op="write"') > 100 * BLOCK
    assert sample(page, "array_io_latency_seconds_count") == 51
    assert sample(page, "array_io_latency_seconds_bucket", 'le="30"') == 51
    assert sample(page, "member_io_latency_seconds_count", 'slot="2"') > 0
    # The histogram's sum comes from its buckets, and the other from SPDK's own clock.
    timed = sample(page, "array_io_seconds_total")
    assert sample(page, "array_io_latency_seconds_sum") == pytest.approx(timed, rel=0.1)
    assert "csraid_array_checksum_memory_hits_total" in page
    assert "csraid_member_io_latency_seconds_bucket" in rig.run("status", "--prometheus")

    lab.run(PROMTOOL, "check", "metrics", input=page, timeout=600)

    rig.target.kill()
    rig.serve().wait_for(lambda: fetch(port)[0] == 200, "its metrics, after a restart")


def test_the_alert_rules_are_valid_and_name_metrics_that_exist(lab):
    rules = REPO / "conf/alerts.yml"
    assert "9 rules found" in lab.run(PROMTOOL, "check", "rules", rules, timeout=600).stdout
    rig = Rig(lab, background_max_mb_per_sec=1).filled(span_blocks=4096)
    rig.rpc("tune", background_max_mb_per_sec=0)
    rig.scrub()
    rig.rpc("tune", background_max_mb_per_sec=1)
    rig.plug_new("new")
    rig.rpc("replace_base_bdev", base_bdev="m0", new_base_bdev="new")
    page = lab.csraid("status", "--prometheus", target=rig.target, check=False).stdout
    rig.target.rpc("bdev_malloc_create", name="ram", num_blocks=20_000, block_size=4096)
    rig.target.rpc("bdev_csraid_create", name="pool", base_bdevs=["ram"], raid_level="single")
    rig.target.rpc("bdev_csraid_volume_open", name="pool")
    page += lab.csraid("status", "pool", "--prometheus", target=rig.target).stdout
    assert set(re.findall(r"csraid_\w+", rules.read_text())) <= set(re.findall(r"\w+", page))


def test_requests_are_limited_in_size_number_and_duration(lab):
    _, port = serving_metrics(lab)
    assert [fetch(port, "/")[0], fetch(port, method="POST")[0]] == [404, 405]
    assert fetch(port, "/metrics?x=1", "HEAD") == (200, "")

    def connect():
        return socket.create_connection(("127.0.0.1", port), timeout=120)

    for request, status in (b"GET /" + b"x" * 8187, b"431"), (b"\0\1\2\r\n\r\n", b"400"):
        with connect() as client:
            client.sendall(request)
            assert client.recv(100).split()[1] == status

    clients = [connect() for _ in range(17)]
    assert b"too many" in clients[-1].recv(1000)
    assert clients[0].recv(1000) == b""
    for client in clients:
        client.close()


def test_iostat_shows_rates_for_the_array_and_each_member(lab):
    rig = Rig(lab).filled()
    with rig.load() as load, ThreadPoolExecutor() as pool:
        flags = "tank", "--interval=0.5", "--count=3"
        run = pool.submit(lab.csraid, "iostat", *flags, "--json", target=rig.target)
        while not run.done():
            load.advance()
    reports = [json.loads(line) for line in run.result().stdout.splitlines()]
    assert [[line["member"] for line in it] for it in reports] == [[None, *rig.members]] * 3
    array, *members = max(reports, key=lambda it: it[0]["write"]["bytes_per_second"])
    assert 0 < array["write"]["latency_seconds"] < 60
    written = sum(member["write"]["bytes_per_second"] for member in members)
    assert written > array["write"]["bytes_per_second"] > 0
    page = lab.csraid("iostat", "-c1", "-i0.1", target=rig.target).stdout
    assert re.search(r"NAME +READS/S.*\ntank +0 .*\n  m0 ", page)
    assert lab.csraid("iostat", "-i0", target=rig.target, check=False).returncode == 64
