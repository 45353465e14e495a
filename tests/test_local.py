"""`export: {local: true}` where it cannot work. vm/hosts.py has it working, in the guest."""

import os

from harness.serve_rig import ServeRig


def serve(rig, **how):
    """Root gives up what a local device needs, and any other user never had it."""
    under = ("setpriv", "--bounding-set=-sys_admin") if os.geteuid() == 0 else ()
    return rig.serve(under=under, **how)


def has_remedy(log):
    return "--cap-add SYS_ADMIN" in log or "\n  sudo " in log and " serve " in log


def test_a_lack_gets_its_remedy_and_nothing_is_made(lab):
    rig = ServeRig(lab, export={"local": True})
    target = serve(rig, ready=None)
    assert target.wait() == 1 and has_remedy(target.log) and not rig.data.exists()
    assert ("sudo modprobe nbd" in target.log) != os.path.exists("/sys/module/nbd")
    assert "/dev/csraid/tank" in lab.csraid("check", rig.yaml()).stdout


def test_auto_says_the_same_and_serves_without(lab):
    rig = ServeRig(lab)
    rig.array["export"]["local"] = "auto"
    log = serve(rig).log
    assert "no local device this time" in log and has_remedy(log) and "/dev/csraid" not in log
    rig.run("status")
    assert rig.export.holds(bytes(4096))
