"""Each algorithm's name, and its function under `planner/`, which `planner.solve` loads.

The table is here so that the configuration, REST and `--help` list the names without the planner.
"""

ALGORITHMS = {
    "exact": "exact.search:exact",
    "dp": "paper.algo3_dp:dp",
    "mpareto": "paper.algo5_mpareto:mpareto",
    "exhaustive": "paper.algo4_algo6_exhaustive:exhaustive",
    "primal-dual": "paper.algo1_primal_dual:primal_dual",
    "steering": "paper.baselines:steering",
    "greedy": "paper.baselines:greedy",
}
