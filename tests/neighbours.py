"""Threads that stand in for ranks."""

from concurrent.futures import ThreadPoolExecutor
from queue import Queue

from ctrecon.backend.ranks import Ranks


class Neighbour(Ranks):
    """A thread that stands in for a rank. It can only send and receive."""

    def __init__(self, rank, size, post):
        super().__init__()
        self.rank, self.size, self.post = rank, size, post

    def exchange(self, outgoing, incoming):
        for rank, array in outgoing.items():
            self.post[self.rank, rank].put(array.copy())
        for rank, array in incoming.items():
            array[...] = self.post[rank, self.rank].get(timeout=60)


def on_threads(size, work):
    """What `work` returns for each of that many."""
    post = {(rank, rank + side): Queue() for rank in range(size) for side in (-1, 1)}
    with ThreadPoolExecutor(size) as threads:
        return list(threads.map(work, [Neighbour(rank, size, post) for rank in range(size)]))
