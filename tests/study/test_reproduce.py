import csv

import pytest
from distributed import LocalCluster
from matplotlib.image import imread

from ppdc_controller.cli.reproduce import reproduce
from ppdc_controller.model.errors import InputError
from ppdc_controller.study.paper import experiments, summary
from ppdc_controller.study.paper.experiments import Sample, Scale
from ppdc_controller.study.paper.runner import average, measure

TINY = Scale(runs=2, small_k=4, large_k=4, flows=(12,), lengths=(3, 5), day_lengths=(6,))


@pytest.fixture(scope="module")
def serial():
    return measure(TINY, jobs=1)


def test_worker_processes_give_the_same_results(serial):
    assert measure(TINY, jobs=2) == serial


def test_a_dask_cluster_gives_the_same_results(serial):
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert measure(TINY, scheduler=cluster.scheduler_address) == serial
        done = sum(worker.state.executed_count for worker in cluster.workers.values())
    assert done >= len(experiments.tasks(TINY))


def test_no_placement_beats_optimal(serial):
    figures, unproved = serial
    assert unproved == 0
    for panel in (panel for name in ("7", "9", "10") for panel in figures[name].values()):
        for points in panel.values():
            for point, best in zip(points, panel["Optimal"], strict=True):
                assert point.mean >= best.mean * (1 - 1e-9) > 0


def test_hours_add_up_to_the_day(serial):
    panels = serial[0]["11"]
    for hours, days in ("ad", "eh"):
        for name in ("mPareto", "NoMigration"):
            total = sum(point.mean for point in panels[hours][name])
            assert total == pytest.approx(panels[days][name][0].mean)


def test_unproved_searches_are_counted(monkeypatch):
    monkeypatch.setattr(experiments, "TIME_LIMIT", 0)
    assert experiments.placement(Scale(small_k=4, flows=(12,), lengths=(13,)), 0).unproved


def test_the_interval_is_students():
    (point,) = average(Sample("7", "a", "s", 3, value) for value in (1, 2, 6))["7"]["a"]["s"]
    assert point == pytest.approx((3, 3, 4.302653 * (7 / 3) ** 0.5, 3))


def test_the_summary_compares_the_means(serial):
    day = serial[0]["11"]["d-floor"]
    saving = 1 - day["mPareto"][0].mean / day["NoMigration"][0].mean
    text = summary.render(serial[0], TINY, unproved=3)
    assert f"random start, τ floor: {saving:.1%}" in text
    assert "not proved: 3" in text


def test_the_command_writes_every_figure(serial, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(experiments, "QUICK", TINY)
    reproduce(tmp_path, quick=True, jobs=1)
    printed = capsys.readouterr()
    assert printed.out == (tmp_path / "summary.md").read_text(encoding="utf-8")
    assert "100%" in printed.err
    for name in ("6b", "7", "8", "9", "10", "11"):
        assert imread(tmp_path / f"fig{name}.png").std() > 0
        with (tmp_path / f"fig{name}.csv").open(encoding="utf-8") as file:
            means = [float(row["mean"]) for row in csv.DictReader(file)]
        panels = serial[0][name].values()
        assert means == [p.mean for panel in panels for line in panel.values() for p in line]


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ("new", {"jobs": 0}, "--jobs must be"),
        ("new", {"jobs": 2, "scheduler": "x"}, "not both"),
        ("new", {"scheduler": ""}, "is empty"),
        ("file/below", {}, "cannot write in"),
    ],
)
def test_bad_arguments_fail_before_any_work(tmp_path, out, options, message):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        reproduce(tmp_path / out, **options)
