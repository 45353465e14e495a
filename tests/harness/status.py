"""Reading an array's entry in `bdev_csraid_get_bdevs`."""

import itertools


def member_entry(status, name):
    """A member's entry, or None."""
    return next((entry for entry in status["base_bdevs_list"] if entry["name"] == name), None)


def member_states(status):
    return {entry["name"]: entry["state"] for entry in status["base_bdevs_list"]}


def blocks_in(ranges):
    """The blocks in a list such as `lost_ranges`."""
    runs = (range(run["first_block"], run["first_block"] + run["blocks"]) for run in ranges)
    return set(itertools.chain(*runs))
