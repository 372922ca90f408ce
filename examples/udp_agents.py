"""One process for each agent fits a line to everyone's data, over UDP on this machine.

The agents stand in a ring, and a fifth of their datagrams are thrown away. They still end with
exactly the estimates that one process computes.
"""

import argparse
import multiprocessing
import random
import select
import socket
from contextlib import suppress

import numpy as np

import flockopt as fo

ROUNDS, STEP_SIZE, LOSS, RESEND_SECONDS = 200, 0.05, 0.2, 0.005


def agent(cost, neighborhood, pipe) -> None:
    node = fo.nodes.SolverNode(cost, neighborhood, step_size=STEP_SIZE)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
        radio.bind(("127.0.0.1", 0))
        pipe.send(radio.getsockname())
        addresses, reported = pipe.recv(), False
        while not pipe.poll():  # Keep sending after the last round: a neighbour may be behind.
            message = node.send()
            for neighbor in neighborhood.neighbors:
                if random.random() > LOSS:
                    radio.sendto(message, addresses[neighbor])
            while select.select([radio], [], [], RESEND_SECONDS)[0]:
                with suppress(ConnectionError):  # A neighbour has already stopped.
                    datagram = radio.recv(65_536)
                    if node.nit < ROUNDS and node.receive(datagram):
                        break
            if node.nit == ROUNDS and not reported:
                pipe.send(node.x)
                reported = True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=4, choices=range(2, 17), metavar="2..16")
    n = parser.parse_args().agents

    rng = np.random.default_rng(0)
    A = np.stack([rng.uniform(-1, 1, (n, 10)), np.ones((n, 10))], axis=2)
    cost, network = fo.costs.LeastSquares(A, rng.normal(A @ [2, -1], 0.1)), fo.Network.ring(n)
    expected = fo.GradientTracking(cost, network, step_size=STEP_SIZE).step(ROUNDS)

    # The pipes only hand out the addresses, collect the answers and say when to stop.
    context, pipes, processes = multiprocessing.get_context("spawn"), [], []
    for i in range(n):
        ours, theirs = context.Pipe()
        own = cost.subset(i), network.neighborhood(i), theirs
        processes.append(context.Process(target=agent, args=own, daemon=True))
        processes[-1].start()
        theirs.close()
        pipes.append(ours)
    addresses = [pipe.recv() for pipe in pipes]
    for pipe in pipes:
        pipe.send(addresses)
    estimates = np.array([pipe.recv() for pipe in pipes])
    for pipe in pipes:
        pipe.send("stop")
    for process in processes:
        process.join()

    print(f"Slope and intercept on each agent after {ROUNDS} rounds:\n{estimates.round(6)}")
    print(f"Largest difference from one process: {abs(estimates - expected).max():.1e}")


if __name__ == "__main__":
    main()
