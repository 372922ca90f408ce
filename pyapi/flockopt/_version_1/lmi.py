"""The stepper and the node for matrix inequalities, of version 1."""

from scipy import sparse

from flockopt._stored.records import Record, as_arrays
from flockopt._version_1.network import node_record
from flockopt._version_1.old import Old
from flockopt.lmi._random_projections import owners_of
from flockopt.network import Network


def _network(block: Old) -> Network | None:
    """Only the weights were kept. One row needs no network, and a node brings its own."""
    indptr, indices, data, n_rows = block.arguments
    if len(indptr) == 2:
        return None
    weights = sparse.csr_array((data, indices, indptr), (n_rows, n_rows))
    return Network(weights.T, weights=weights)


def _random_projections(old: Old) -> Record:
    constraints, objective, geometry = old._constraints, old._objective, old._geometry
    matrix, (first, held, keys, *_) = constraints.matrix, old._rounds.arguments
    estimates, memory, nit = old._rounds.state
    return {
        "inequalities": {
            "constant": constraints.constant,
            "coefficients": as_arrays(matrix) if sparse.issparse(matrix) else matrix,
            "sizes": constraints.sizes,
        },
        "c": objective and (objective.c if objective.class_name == "Linear" else objective.cost),
        "network": _network(old._block),
        "owners": owners_of(first, held),
        "constraint": geometry.set,
        "method": "adaptive" if old._adaptive else "plain",
        "step_size": old._fixed_step,
        "relaxation": old._relaxation,
        "allow_disconnected": old._allow_disconnected,
        "metric": {
            "basis": geometry.basis,
            "left_inverse": geometry._back,
            "units": geometry._units,
        },
        "random_keys": keys,
        "nit": nit,
        "x_agents": estimates[nit % 2, : len(keys)],
        "recently_violated": {"constraint": memory[:, 0], "round": memory[:, 1]},
        "tuning": {
            "step": old._step,
            "margin": old._margin,
            "length": old._length,
            "last_value": old._last_value,
            "restarted_at": old._since,
            "next_review": old._next_review,
        },
    }


def _node(old: Old) -> Record:
    solver = old._solver._record()
    del solver["network"]
    return node_record(old) | {"solver": solver}


RECORDS = {"RandomProjections": _random_projections, "LMINode": _node}
