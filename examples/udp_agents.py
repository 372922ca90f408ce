"""One process for each agent fits a line to everyone's data, over UDP on this machine.

The agents stand in a ring, and a fifth of their datagrams are thrown away. Agent 0, the root, is
killed, and later started again with no saved state. Each time the others find the right fit.
"""

import argparse
import multiprocessing
import random
import socket
import time
from contextlib import ExitStack, suppress

import numpy as np

import flockopt as fo

LOSS, TICK_SECONDS, LONGEST_WAIT = 0.2, 0.01, 120.0


def agent(number, n_agents, A, b, radio, in_range, pipe) -> None:
    node = fo.nodes.NewtonNode(fo.costs.LeastSquares([A], [b]), number, n_agents)
    radio.setblocking(False)
    while True:
        for datagram in node.datagrams():
            for address in in_range:
                if random.random() > LOSS:
                    radio.sendto(datagram, address)
        time.sleep(TICK_SECONDS)
        inbox = []
        with suppress(BlockingIOError):
            while True:
                inbox.append(radio.recv(1472))
        node.receive(inbox)
        if pipe.poll():  # The pipe only lets the main process look on.
            pipe.recv()
            pipe.send((node.converged, node.contributors, node.x, node.diagnosis))


def report(title, pipes, A, b) -> None:
    """Wait until all that are running have converged, on the data of just those."""
    running, deadline = sorted(pipes), time.monotonic() + LONGEST_WAIT
    while True:
        for pipe in pipes.values():
            pipe.send("?")
        states = [pipe.recv() for pipe in pipes.values()]
        if all(state[:2] == (True, running) for state in states):
            break
        if time.monotonic() > deadline:
            raise TimeoutError(f"no agreement: {states}")
    expected = np.linalg.lstsq(np.vstack(A[running]), b[running].ravel(), rcond=None)[0]
    error = max(abs(x - expected).max() for _, _, x, _ in states)
    print(f"{title}: slope and intercept {states[0][2].round(4)}, largest error {error:.1e}")
    if diagnosis := states[0][3]:
        print(" ", diagnosis)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=4, choices=range(2, 17), metavar="2..16")
    n = parser.parse_args().agents
    rng = np.random.default_rng(0)
    A = np.stack([rng.uniform(-1, 1, (n, 10)), np.ones((n, 10))], axis=2)
    b = rng.normal(A @ [2, -1], 0.1)

    context, pipes, processes = multiprocessing.get_context("spawn"), {}, {}
    with ExitStack() as stack:
        radios = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(n)]
        for radio in radios:
            radio.bind(("127.0.0.1", 0))

        def start(i):
            pipes[i], theirs = context.Pipe()
            in_range = {radios[(i + side) % n].getsockname() for side in (-1, 1)}
            own = i, n, A[i], b[i], radios[i], in_range, theirs
            processes[i] = context.Process(target=agent, args=own, daemon=True)
            processes[i].start()
            theirs.close()

        for i in range(n):
            start(i)
        report("All agents", pipes, A, b)
        processes[0].kill()
        del pipes[0]
        report("Agent 0 killed", pipes, A, b)
        start(0)
        report("Agent 0 started again", pipes, A, b)


if __name__ == "__main__":
    main()
