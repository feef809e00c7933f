"""Three servers, two controllers and etcd. `scripts/benchmark cluster` has the longer trials."""

from tests.support.cluster import Cluster
from tests.support.cluster_trials import Trials


def test_traffic_outlasts_a_move_a_killed_leader_and_a_frozen_one(tmp_path):
    with Cluster(tmp_path) as cluster:
        try:
            with cluster.traffic() as verdict:
                trials = Trials(cluster)
                trials.move(through=trials.standby)
                trials.strangers()
                trials.kill_leader()
                trials.freeze_leader("copy")
        finally:
            print(logs := cluster.logs())  # pytest shows them beside a failure
    assert verdict.clean and verdict.sent, verdict
    assert "Traceback" not in logs
