"""Run on three ranks: prints the bytes that the middle one sends in the second pass."""

import sys

from mpi4py import MPI

import ctrecon
from ctrecon.backend.ranks import Ranks

sent, so_far, exchange = [], [], Ranks.exchange


def counted(ranks, outgoing, incoming):
    sent.extend(array.nbytes for array in outgoing.values())
    exchange(ranks, outgoing, incoming)


Ranks.exchange = counted
ctrecon.reconstruct(sys.argv[1], comm=MPI.COMM_WORLD, iterations=2, callback=lambda _: so_far.append(sum(sent)))
if MPI.COMM_WORLD.rank == 1:
    print("sent", so_far[1] - so_far[0])
