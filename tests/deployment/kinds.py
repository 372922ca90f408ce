"""Every kind of node on one small problem: each agent has a number, and they want the mean."""

import itertools

import numpy as np

import flockopt as fo
from flockopt import nodes
from tests.deployment.air import Air
from tests.support import METHODS

RING, VALUES = fo.Network.ring(4), [0.1, 0.4, 0.7, 1.2]


class Averaging:
    tol, updates, complete = 1e-6, True, False

    def __init__(self, method):
        self.method = method

    def make(self, value, near):
        return nodes.ConsensusNode(value, near, method=self.method, backlog=2)

    def update(self, node, value):
        node.update(value)

    def drive(self, node, calm):
        """What the user's program does in each tick, beside sending and receiving."""

    def answer(self, values):
        return max(values) if self.method == "max" else np.mean(values)

    def is_right(self, node, values):
        return abs(float(np.ravel(node.x)[0]) - self.answer(values)) < self.tol


def distance_from(value):
    return fo.costs.Quadratic([[[1.0]]], [[-value]])


class Solving(Averaging):
    def __init__(self, method):
        slow = method in ("dual_averaging", "gradient_descent")
        self.method, self.step, self.tol = (method, 0.3, 0.2) if slow else (method, 0.2, 1e-6)

    def make(self, value, near):
        options = {"step_size": self.step, "method": self.method, "backlog": 2}
        return nodes.SolverNode(distance_from(value), near, **options)

    def update(self, node, value):
        node.update(distance_from(value))


class Newton(Solving):
    def make(self, value, near):
        return nodes.NewtonNode(distance_from(value), near.agent, near.n_agents)

    def could_be_right(self, node, agent, histories):
        """For its contributors: with its own present data, and any that the others have had."""
        assert agent in node.contributors
        versions = [histories[j][-1:] if j == agent else histories[j] for j in node.contributors]
        return any(self.is_right(node, values) for values in itertools.product(*versions))


class Sharing(Newton):
    """Equal agents share the sum of their numbers, so that each gets the mean."""

    def make(self, value, near):
        return nodes.AllocationNode(distance_from(-1.0), near.agent, near.n_agents, value)

    def update(self, node, value):
        node.update(demand=value)


class Inequalities(Averaging):
    """Each agent wants x to be at least its number."""

    def make(self, value, near):
        return nodes.LMINode([[[value]]], [[[[-1.0]]]], None, near, backlog=2)

    def update(self, node, value):
        node.update(F0=[[[value]]], F=[[[[-1.0]]]])

    def is_right(self, node, values):
        return node.x[0] > max(values) - self.tol


class Sensing(Averaging):
    """Until the calm, each sensor adds a unit of information in every step. None may be lost."""

    updates, complete = False, True

    def make(self, value, near):
        node = nodes.SensingNode([value, 0], 1, near, rounds=2)
        node.measured, self.team = 0, getattr(self, "team", {}) | {near.agent: node}
        return node

    def drive(self, node, calm):
        if not node.busy:
            node.observe([[50.0, 50.0]], [not calm], information=np.eye(2))
            node.measured += not calm

    def is_right(self, node, values):
        total = sum(sensor.measured for sensor in self.team.values())
        return np.allclose(node.information, total * np.eye(2))


class Filtering(Averaging):
    """A point goes round a circle, a radian a tick, so views of different ticks must not be mixed.

    An agent's number is the precision of its sensor. In the calm, the views come to agree.
    """

    turn, clock = np.array([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]]), 0

    def make(self, value, near):
        node = nodes.FilterNode(
            1, 2, near, rounds=3, conservative=self.method != "filter", backlog=2
        )
        node.now = self.clock
        self.update(node, value)
        return node

    def update(self, node, value):
        node.precision, node.is_due = value, True

    def drive(self, node, calm):
        self.team = getattr(self, "team", {}) | {node.neighborhood.agent: node}
        if not node.busy:
            node.now += 1
            node.predict(self.turn, np.eye(2) * (not calm))
            if node.is_due or not calm:
                node.observe(self.truth(node), information=node.precision * np.eye(2))
            node.share(node.now)
            node.is_due, self.clock = False, max(self.clock, node.now)

    def truth(self, node):
        return np.array([[np.cos(node.now), np.sin(node.now)]])

    def is_right(self, node, values):
        agree = all(np.allclose(node.information, it.information) for it in self.team.values())
        return agree and np.allclose(node.x, self.truth(node))


CONSENSUS = ["plain", "push_sum", "robust", "gossip", "max"]
KINDS = dict.fromkeys(CONSENSUS, Averaging) | dict.fromkeys(METHODS, Solving)
KINDS |= {"lmi": Inequalities, "sensing": Sensing, "newton": Newton, "allocation": Sharing}
KINDS |= dict.fromkeys(["filter", "conservative_filter"], Filtering)


def kind(name):
    return KINDS[name](name)


class Team(Air):
    def __init__(self, name, network=RING, values=VALUES, **options):
        self.kind, self.calm = kind(name), False
        self.network = fo.Network.complete(len(values)) if self.kind.complete else network
        self.histories = [[] for _ in values]
        super().__init__([None] * len(values), self.network.adjacency.toarray() != 0, **options)
        for i, value in enumerate(values):
            self.boot(i, value)

    def boot(self, i, value):
        self.nodes[i] = self.kind.make(value, self.network.neighborhood(i))
        self.histories[i].append(value)

    def update(self, i, value):
        self.kind.update(self.nodes[i], value)
        self.histories[i].append(value)

    def tick(self):
        for node in self.alive:
            self.kind.drive(node, self.calm)
        super().tick()
        for i, node in enumerate(self.nodes):
            if getattr(node, "converged", False):
                assert self.kind.could_be_right(node, i, self.histories)

    def is_right(self, node):
        present = zip(self.histories, self.nodes, strict=True)
        return self.kind.is_right(node, [values[-1] for values, it in present if it is not None])

    def is_well(self):
        return all(self.is_right(node) and not node.diagnosis for node in self.alive)

    def settles(self, holds, ticks, length):
        """Whether something holds for that long on end. It is looked at in every fifth tick."""
        self.calm, since = True, self.now
        for _ in range(ticks // 5):
            self.run(5)
            since = since if holds() else self.now
            if self.now - since > length:
                return True
        return False

    def recovers(self, ticks=2500):
        return self.settles(self.is_well, ticks, 50)

    def is_right_or_says_why(self):
        return all(self.is_right(node) or node.diagnosis for node in self.alive)
