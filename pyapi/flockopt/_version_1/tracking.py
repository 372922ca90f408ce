"""Trackers of version 1."""

from flockopt._stored import Record
from flockopt._version_1.old import Old


def _tracker(old: Old) -> Record:
    arrays, settings, (nit, n_active, _, _) = old._team.state
    method = "sigmoid" if settings.pop("sigmoid") else "assignment"
    if method == "assignment":
        del settings["steepness"], settings["step_size"]
    fewer, more = sorted([n_active, old._shape[0]])
    state = {
        "nit": nit,
        "active": arrays["live"][:n_active],
        "targets": arrays["live_targets"][:n_active],
        "assignment": arrays["agent_of"],
        "matching": arrays["column_of"][:fewer],
        "matching_duals": arrays["potential"][:more],
    } | {name: arrays[name] for name in ("target_duals", "speed_duals", "mean_move")}
    problem = {"positions": arrays["positions"], "n_targets": old._n_targets, "method": method}
    return problem | settings | {"state": state}


RECORDS = {"Tracker": _tracker}
