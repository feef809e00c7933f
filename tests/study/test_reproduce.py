import csv
import shutil
from dataclasses import replace

import matplotlib
import pytest
from distributed import LocalCluster
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

from ppdc_controller.cli.reproduce import reproduce
from ppdc_controller.model.errors import InputError, PluginError
from ppdc_controller.study.paper import experiments, runner, summary
from ppdc_controller.study.paper.contenders import contenders
from ppdc_controller.study.paper.experiments import Sample, Scale
from ppdc_controller.study.paper.runner import average, measure

TINY = Scale(runs=2, small_k=4, large_k=4, flows=(12,), lengths=(3, 5), day_lengths=(6,))
MINE = """
from beside_mine import search
calls = []

def best(problem, deadline):
    calls.append(problem)
    if len(problem.flows) == 1:  # a run of Fig. 7 makes two calls
        assert len(calls) <= 2, "another run has left its state"
    return search(problem)
"""


@pytest.fixture(scope="module")
def serial():
    return measure(TINY, jobs=1)


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    """The scale with a user's algorithm, and its results from worker processes."""
    folder = tmp_path_factory.mktemp("mine")
    (folder / "beside_mine.py").write_text("def search(problem): return problem.solve()")
    (folder / "mine.py").write_text(MINE)
    scale = replace(TINY, contenders=contenders([f"{folder}/mine.py:best"]))
    figures, unproved = measure(scale, jobs=2)
    shutil.rmtree(folder)  # as on the machines of a cluster
    assert unproved == 0
    return scale, figures


def test_worker_processes_and_a_users_algorithm_change_no_other_result(serial, mine):
    others = {
        name: {
            letter: {series: line for series, line in panel.items() if series != "mine.py:best"}
            for letter, panel in panels.items()
        }
        for name, panels in mine[1].items()
    }
    assert others == serial[0]


def test_a_users_optimal_algorithm_matches_optimal(mine):
    scale, figures = mine
    for name, letters in (("7", "a"), ("9", "ab"), ("10", "abcd"), ("11", "ae")):
        for panel in (figures[name][letter] for letter in letters):
            means = [point.mean for point in panel["mine.py:best"]]
            assert means == pytest.approx([point.mean for point in panel["Optimal"]])
    row = summary.render(figures, scale, 0).splitlines()[-1]
    assert row.startswith("| mine.py:best above Optimal |")
    assert row.count(": 0.0%") == 6


def test_a_dask_cluster_without_the_users_file_gives_the_same_results(mine):
    scale = replace(mine[0], figures=("6b", "7", "10"))
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        figures, _ = measure(scale, scheduler=cluster.scheduler_address)
        done = sum(worker.state.executed_count for worker in cluster.workers.values())
    assert figures == {name: mine[1][name] for name in scale.figures}
    assert done >= len(experiments.tasks(scale))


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


def save_if_fit_to_print(drawing, path, save=Figure.savefig, **options):
    save(drawing, path, **options, dpi=drawing.dpi)
    assert drawing.get_figwidth() <= 3.4
    assert min(text.get_fontsize() for text in drawing.findobj(Text)) >= 7
    whole = drawing.get_tightbbox()
    assert drawing.bbox_inches.count_contains(whole.corners()) == 4, "something is clipped"
    (legend,) = drawing.legends
    assert not any(legend.get_window_extent().overlaps(axes.bbox) for axes in drawing.axes)
    looks = [
        (line.get_marker(), line.get_markerfacecolor() == "none") for line in legend.get_lines()
    ]
    assert len(set(looks)) == len(looks), "two series have one marker in grey"


def test_the_command_writes_every_figure(serial, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(experiments, "QUICK", TINY)
    monkeypatch.setattr(runner, "measure", lambda scale, *_: {TINY: serial}[scale])
    monkeypatch.setattr(Figure, "savefig", save_if_fit_to_print)
    reproduce(tmp_path, quick=True, jobs=1)
    printed = capsys.readouterr()
    assert printed.out == (tmp_path / "summary.md").read_text(encoding="utf-8")
    for name in ("6b", "7", "8", "9", "10", "11"):
        assert imread(tmp_path / f"fig{name}.png").std() > 0
        with (tmp_path / f"fig{name}.csv").open(encoding="utf-8") as file:
            means = [float(row["mean"]) for row in csv.DictReader(file)]
        panels = serial[0][name].values()
        assert means == [p.mean for panel in panels for line in panel.values() for p in line]


def test_one_figure_alone_has_the_same_numbers(serial, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(experiments, "QUICK", replace(TINY, runs=7))
    monkeypatch.setattr(experiments, "migration", lambda *_, **__: pytest.fail("not needed"))
    reproduce(tmp_path, quick=True, jobs=1, figure=["Fig. 9"], runs=2, formats=["svg"])
    assert {file.name for file in tmp_path.iterdir()} == {"fig9.csv", "fig9.svg", "summary.md"}
    with (tmp_path / "fig9.csv").open(encoding="utf-8") as file:
        means = [float(row["mean"]) for row in csv.DictReader(file)]
    panels = serial[0]["9"].values()
    assert means == [p.mean for panel in panels for line in panel.values() for p in line]
    printed = capsys.readouterr()
    assert "| Fig. 9: DP above Optimal |" in printed.out
    assert "100%" in printed.err


def test_files_repeat_and_have_no_type_3_font_whatever_the_users_settings(tmp_path, monkeypatch):
    """Conferences refuse a paper for one Type 3 font, which is Matplotlib's default."""
    monkeypatch.setattr(experiments, "QUICK", TINY)
    options = {"quick": True, "jobs": 1, "figure": ["7"], "runs": 1, "formats": ["pdf", "svg"]}
    reproduce(tmp_path / "a", **options)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "1")
    with matplotlib.rc_context({"pdf.fonttype": 3, "text.usetex": True, "font.size": 20}):
        reproduce(tmp_path / "b", **options)
    for name in ("fig7.pdf", "fig7.svg"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()
    pdf = (tmp_path / "a/fig7.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_a_failing_algorithm_is_named_with_its_line(tmp_path):
    (tmp_path / "bad.py").write_text("def f(problem, deadline):\n    return 1 / 0")
    with pytest.raises(PluginError, match=r"bad\.py:2: algorithm f failed: ZeroDivisionError"):
        reproduce(tmp_path, quick=True, jobs=1, figure=["7"], algorithm=[f"{tmp_path}/bad.py:f"])


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ("new", {"jobs": 0}, "--jobs must be"),
        ("new", {"jobs": 2, "scheduler": "x"}, "not both"),
        ("new", {"scheduler": ""}, "is empty"),
        ("new", {"runs": 0}, "--runs must be"),
        ("new", {"figure": ["12"]}, "--figure must be one of 6b, 7"),
        ("new", {"formats": ["eps"]}, "--format must be one of"),
        ("new", {"algorithm": ["mine.py"]}, "add the name that it defines"),
        ("new", {"algorithm": ["dp", "dp"]}, "two algorithms are called dp"),
        ("new", {"algorithm": ["dp"], "figure": ["8"]}, "in none of these figures"),
        ("new", {"algorithm": ["primal-dual"], "figure": ["9"]}, "it can be in 7$"),
        ("file/below", {}, "cannot write in"),
    ],
)
def test_bad_arguments_fail_before_any_work(tmp_path, out, options, message):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        reproduce(tmp_path / out, **options)
