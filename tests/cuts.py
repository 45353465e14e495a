"""Cuts the power of a real target, or kills it, mid-write; then checks every completed write.

A campaign is one array and a run of cuts. Its seed fixes every choice, but real processes keep
their own time: a replay repeats the choices, and may take a few runs to repeat the failure.
"""

import argparse
import contextlib
import itertools
import random
import sys
import time
import traceback
from collections import Counter

import cut_features
from harness import Lab, RpcError, Violation
from harness.rig import MEMBERS

JOURNALS = ("ordered", "full")
KINDS = list(itertools.product(MEMBERS, JOURNALS))
CUTS_PER_CAMPAIGN = 13


class Campaign:
    """`features` are those of `cut_features`. Without them, the seed chooses."""

    def __init__(self, lab, level, journal, seed, features=None):
        self.lab, self.level, self.journal, self.seed = lab, level, journal, seed
        self.counts = Counter()
        self.rng = self._rng("shape")
        if features is None:
            features = cut_features.any_features(self._rng("features"), level, journal)
        self.features, self.rig = set(features), None
        # `stale` has the members that may lack writes: the missing, and those still catching up.
        self.missing, self.stale = set(), set()

    def _rng(self, purpose):
        return random.Random(f"{self.seed} {purpose}")

    def begin(self):
        self.rig = cut_features.make_array(
            self.lab, self.rng, self.level, self.journal, self.features
        )

    def run(self, cuts):
        try:
            self.begin()
            for number in range(cuts):
                self.rng = self._rng(number)
                self.cut(by_power=number % 3 != 1)
            self.finish()
        except Exception as error:
            error.add_note(
                f"at cut {self.counts['cuts']}, with {sorted(self.features)}; "
                f"replay with: make soak-real CUTS={cuts} "
                f"SOAK_REAL='--only {self.level} {self.journal} --seed {self.seed}'"
            )
            raise
        return self.counts

    def cut(self, by_power):
        rig, rng = self.rig, self.rng
        self.counts["cuts"] += 1
        self.counts["while degraded or catching up"] += bool(self.stale)
        workload = rig.workload(rng.getrandbits(32), rng.choice((1, 4, 16, 32)))
        workload.compressible = "inline" in self.features
        self._operate(workload)
        standby = self._start_standby()
        self._count_features()
        if by_power and rig.driver == "fault":
            self._cut_power(workload)
        else:
            self._kill(workload)
        lost_member = not standby and self._choose_missing_members()
        recovery_cut = self._take_over(standby) if standby else self._power_up()
        torn, lost = rig.verify_after_crash(lost_member, listed=not recovery_cut)
        report = rig.status()["last_recovery"]
        if not report:
            raise Violation("the status has no report of the recovery")
        self.counts["blocks torn in flight"] += torn
        self.counts["blocks lost in flight with their member"] += lost
        for key in ("interrupted_transactions", "rolled_forward_blocks", "rolled_back_blocks"):
            self.counts[key.replace("_", " ")] += report[key]
        if rng.random() < 0.7:
            self._catch_up()

    def _operate(self, workload):
        rig, rng, status = self.rig, self.rng, self.rig.status()
        if not status["reshape"]:
            rig.parity = cut_features.PARITY.get(rig.level, rig.parity)
        is_settled = not (self.stale or status["reshape"] or status["import"])
        may_reshape = "reshape" in self.features and is_settled and len(rig.members) < 8
        if may_reshape and (self.counts["cuts"] == 1 or rng.random() < 0.5):
            cut_features.reshape(rig, rng)
        elif status["format_version"] == 1 and is_settled and rng.random() < 0.3:
            rig.rpc("upgrade")
            self.counts["upgrades"] += 1
        current = [member for member in rig.members if member not in self.stale]
        may_slow = "slow" in self.features and rig.driver == "fault" and len(current) > 1
        if may_slow and (self.counts["cuts"] == 1 or rng.random() < 0.2):
            self.counts["with a slow member"] += 1
            is_noticed = cut_features.slow_down(rig, rng.choice(current), workload)
            self.counts["of those, shown as slow"] += is_noticed

    def _count_features(self):
        status = self.rig.status()
        self.counts[f"in version {status['format_version']}"] += 1
        self.counts[f"with {status['checksum']}"] += 1
        self.counts["with 512-byte blocks"] += self.rig.host.sector_size == 512
        self.counts["with inline checksums"] += status["inline_checksums"]
        self.counts["during a reshape"] += bool(status["reshape"])
        self.counts["during an import"] += bool(status["import"])

    def _start_standby(self):
        """A second head, which has seen the members while the first still runs the array."""
        rig, active = self.rig, self.rig.target
        if "standby" not in self.features or rig.driver != "aio":
            return None
        rig.boot_with_members(self.missing)
        try:
            rig.rpc("assemble")
        except RpcError:
            standby, rig.target = rig.target, active
            return standby
        raise Violation("two heads run the array")

    def _take_over(self, standby):
        self.counts["changes of head"] += 1
        self.rig.target = standby
        self.rig.rpc("assemble")
        self.rig.connect()
        # Or every later cut would be of this kind.
        self.features -= {"standby"} if self.rng.random() < 0.5 else set()
        return False

    def _run_healthy(self, workload, commands):
        workload.run(lambda: workload.completions >= commands)
        if workload.failures:
            raise Violation(f"I/O failed before the cut: {workload.failures[0]}")

    def _cut_power(self, workload):
        rig, rng = self.rig, self.rng
        self.counts["power cuts"] += 1
        self._run_healthy(workload, rng.randrange(100))
        rig.fault("cut_power", seed=rng.getrandbits(32), after_commands=rng.randint(1, 200))
        # Run until the cut shows as an I/O error. A write that succeeds meanwhile must be durable.
        with contextlib.suppress(ConnectionError):
            workload.run(lambda: workload.failures)
        workload.drain()
        rig.model.disconnected()
        disks = rig.fault("get_bdevs")
        if any(disk["powered"] for disk in disks):
            raise Violation(f"I/O failed before the cut: {workload.failures[:1]}")
        self.counts["unflushed sectors lost"] += sum(d["last_cut"]["lost_sectors"] for d in disks)
        self.counts["unflushed sectors kept"] += sum(d["last_cut"]["kept_sectors"] for d in disks)
        rig.kill()

    def _kill(self, workload):
        self.counts[f"kill -9 on {self.rig.driver} members"] += 1
        self._run_healthy(workload, self.rng.randint(5, 150))
        self.rig.target.kill()
        workload.drain()
        self.rig.disconnect()

    def _choose_missing_members(self):
        """No more than the level can do without. Returns whether a member died with the cut."""
        rig, rng = self.rig, self.rng
        current = [member for member in rig.members if member not in self.stale]
        budget = rig.parity - len(self.stale)
        dying = rng.sample(current, rng.randint(1, budget)) if budget and rng.random() < 0.5 else []
        staying = {member for member in sorted(self.stale) if rng.random() < 0.4}
        # One that was catching up has joined the array, so its going counts as a death too.
        died = bool(dying or staying - self.missing)
        self.missing = staying | set(dying)
        self.stale |= self.missing
        self.counts["restarts without a member"] += bool(self.missing)
        return died

    def _power_up(self):
        """Returns whether a first recovery was cut as well."""
        rig, rng = self.rig, self.rng
        recovery_cut = rng.random() < 0.2
        rig.cores = rng.choice((1, 1, 1, 2))
        rig.driver = "fault"
        if recovery_cut:
            rig.boot_with_members(self.missing)
            rig.fault("cut_power", seed=rng.getrandbits(32), after_commands=rng.randint(1, 40))
            with contextlib.suppress(RpcError):
                rig.rpc("assemble")
            self.counts["second cuts, in recovery"] += not rig.fault("get_bdevs")[0]["powered"]
            rig.kill()
        wants_standby = "standby" in self.features and not self.counts["changes of head"]
        rig.driver = "aio" if wants_standby or rng.random() < 0.1 else "fault"
        rig.boot_with_members(self.missing)
        rig.rpc("assemble")
        rig.connect()
        return recovery_cut

    def _catch_up(self):
        for member in sorted(self.stale - self.missing):
            self.rig.wait_member(member, "online")
        self.stale = set(self.missing)

    def finish(self):
        """After all those cuts the redundancy must be whole, and no member blamed."""
        rig = self.rig
        for member in sorted(self.missing):
            rig.plug(member)
        self.missing = set()
        self._catch_up()
        cut_features.finish_moving(rig)
        rig.parity = cut_features.PARITY.get(rig.level, rig.parity)
        report = rig.scrub()
        if report["repaired_blocks"] or report["unrecoverable_blocks"]:
            raise Violation(f"a scrub after the cuts found damage: {report}")
        if rig.parity:
            rig.verify_without(*self._rng("finish").sample(rig.members, rig.parity))
        self.counts["completed writes"] += rig.model.completed_writes
        rig.stop()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cuts", type=int, default=500)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    parser.add_argument("--only", nargs=2, metavar=("LEVEL", "JOURNAL"), help="one campaign")
    args = parser.parse_args()
    if args.only and tuple(args.only) not in KINDS:
        parser.error(f"--only takes one of {', '.join(MEMBERS)}, then one of {', '.join(JOURNALS)}")
    total, began = Counter(), time.monotonic()
    for seed in itertools.count(args.seed):
        left = args.cuts - total["cuts"]
        if left <= 0:
            break
        level, journal = args.only or KINDS[seed % len(KINDS)]
        with Lab() as lab:
            try:
                campaign = Campaign(lab, level, journal, seed)
                total.update(campaign.run(left if args.only else min(left, CUTS_PER_CAMPAIGN)))
            except Exception:
                for title, text in lab.logs():
                    print(f"--- {title}\n{text}")
                traceback.print_exc()
                lab.keep = True
                return 1
        print(f"{total['cuts']:5} cuts  {level} {journal}, seed {seed}", flush=True)
    print(f"No violation, in {time.monotonic() - began:.0f} s:")
    for what, count in sorted(total.items()):
        print(f"{count:9}  {what}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
