"""The filter's tick and the team's step in the plane, in NumPy and as Numba loops.

They check no input, and assume that every state is already located.
"""

import numpy as np

from bench import loops

# Before NumPy 2, the sign of a complex number is that of its real part.
unit = np.sign if np.sign(1j) == 1j else lambda z: z / abs(z)


class FilterTwin:
    """A belief's six numbers are on the first axis, so that every operand is contiguous."""

    def __init__(self, n_states, network):
        self.weights = network.weights.toarray()
        self.shares = np.zeros((6, network.n_agents, n_states))

    def observe_alike(self, y, Q):
        """With one matrix for all the measurements."""
        self.shares[:4] += Q.reshape(4, 1, 1)
        self.shares[4:] += Q.dot(y.reshape(-1, 2).T).reshape(2, *y.shape[:2])

    def observe(self, y, seen, Q):
        Q = np.multiply(Q.transpose(2, 3, 0, 1), seen, order="C")
        self.shares[:4] += Q.reshape(4, *seen.shape)
        self.shares[4:] += Q[0] * y[..., 0] + Q[1] * y[..., 1]

    def step(self, out):
        shares = self.shares = self.weights @ self.shares
        a, b, d, u, v = shares[0], shares[1], shares[3], shares[4], shares[5]
        determinant = a * d - b * b
        out[..., 0], out[..., 1] = (d * u - b * v) / determinant, (a * v - b * u) / determinant
        return out


class FilterLoop:
    def __init__(self, n_states, network):
        W, shape = network.weights, (network.n_agents, n_states)
        self.weights, self.everything = (W.indptr, W.indices, W.data), np.ones(shape, bool)
        self.shares, self.spare = np.zeros((2, shape[0], 5 * n_states))

    def observe_alike(self, y, Q):
        self.news = y, self.everything, Q[None, None]

    def observe(self, *news):
        self.news = news

    def step(self, out):
        loops.filter_tick(*self.weights, *self.news, self.shares, self.spare, out)
        self.shares, self.spare = self.spare, self.shares
        return out


class TeamTwin:
    """The default sensor and planner, with moves of 1, from the state of a `Team`.

    A point is a complex number. A symmetric matrix is a real mean and a complex z: it takes y to
    mean y + z conj(y), and its eigenvalues are mean +- |z|. All hear all, so they keep one belief.
    """

    def __init__(self, team, tau):
        (a, b), (_, d) = team.information.transpose(1, 2, 0)
        self.mean, self.z, self.tau = (a + d) / 2, (a - d) / 2 + 1j * b, tau
        self.x, self.here = team.estimates.view(complex)[:, 0], team.positions.view(complex)
        self.vector = self.mean * self.x + self.z * self.x.conj()

    def step(self, y):
        self.fuse(y.view(complex)[..., 0])
        moves = self.plan()
        self.here = self.here + moves.view(complex)
        return moves

    def fuse(self, y):
        size = abs(self.z)
        axis = np.sqrt(self.z / size)
        reach = np.sqrt(2 / np.array([self.mean + size, self.mean - size])) * [axis, 1j * axis]
        offsets = (self.x - self.here) + np.concatenate([reach, -reach])[:, None]
        distance = abs(offsets)
        variance = 0.5 + 5 * distance  # A quarter of that along the line of sight.
        mean = variance.sum(axis=0) * (31 / 60)
        z = (offsets * offsets * (variance / (distance * distance))).sum(axis=0) * (29 / 60)
        scale = 1 / (mean * mean - (z * z.conj()).real)
        mean, z = mean * scale, z * -scale
        self.mean, self.z = self.mean + mean.sum(axis=0), self.z + z.sum(axis=0)
        self.vector = self.vector + (mean * y + z * y.conj()).sum(axis=0)
        determinant = self.mean * self.mean - (self.z * self.z.conj()).real
        self.x = (self.mean * self.vector - self.z * self.vector.conj()) / determinant

    def plan(self):
        least = self.mean - abs(self.z)
        weights = (least < self.tau) / (least / self.tau + 0.02) ** 2
        offsets = self.x - self.here
        distance = abs(offsets)
        n, along = offsets / distance, 0.5 / (1 + 10 * distance)
        z, falling = -14.5 * along * n * n, 20 * along
        directions = n.view(float).reshape(*n.shape, 2).transpose(0, 2, 1)
        turn = (2j * z / np.maximum(distance, 1))[:, None] * directions[:, ::-1] * [[1], [-1]]
        slopes = (falling * z)[:, None] * directions + turn
        D = np.ascontiguousarray(slopes).view(float).reshape(2 * len(n), -1)
        uniform = (directions @ (15.5 * falling * along * weights)[..., None]).ravel()
        weighted, base = D * weights.repeat(2), (self.z + z.sum(axis=0)).view(float)

        u, squares = np.zeros(len(n), complex), np.zeros(len(n))
        flat = u.view(float)
        for k in range(1, 31):
            total = (base + flat.dot(D)).view(complex)
            g = (uniform - weighted.dot(unit(total).view(float))).view(complex)
            squares += abs(g) ** 2
            u += g / np.sqrt(squares * (k / 4))
            u /= np.maximum(abs(u), 1.0)
        return flat.reshape(-1, 2)


class TeamLoop(TeamTwin):
    def step(self, y):
        state = self.here[:, 0], self.x, self.mean, self.z, self.vector, self.tau
        return loops.team_step(y.view(complex)[..., 0], *state).view(float).reshape(-1, 2)
