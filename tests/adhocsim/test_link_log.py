import numpy as np

from adhocsim.running.records import LinkLog
from sim_core.engines.base import Tally
from sim_core.network import Link, Network, Node


def test_density_and_queue_are_means_over_the_interval_and_the_replications():
    nodes = [Node(id="a", x_m=0, y_m=0), Node(id="b", x_m=500, y_m=0)]
    log = LinkLog(Network(nodes=nodes, links=[Link(id="ab", source="a", target="b", length_m=500, lanes=2)]), 60)
    # Each half minute, one replication has 10 vehicles on the link and the other 20. A fifth of them queue.
    seconds = np.array([[300.0], [600.0]])
    tally = Tally(seconds / 50, seconds / 50, seconds, 10 * seconds, seconds / 5, 0 * seconds, 0 * seconds)
    log.add(30, tally)
    log.add(60, tally)
    assert list(log.rows()) == [("ab", 0, 60, 1080, 36, 30, 3)]
