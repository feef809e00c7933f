"""Input that would take the machine's memory or time, or fill the screen."""

import gzip
import tracemalloc

import pytest

from ppdc_controller import InputError, read_flows, read_topology
from ppdc_controller.formats.config import load_config
from ppdc_controller.formats.text import MAX_BYTES
from ppdc_controller.study.compare import load

LINE = read_topology("linear:3")


def refusal(read, *arguments):
    tracemalloc.start()
    try:
        with pytest.raises(InputError) as caught:
            read(*arguments)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
    message = str(caught.value)
    assert len(message) < 800 and "\n" not in message
    return message


def nested(form):
    return ", ".join(f"&a{i + 1} " + form % ", ".join([f"*a{i}"] * 10) for i in range(6))


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (f"[&a0 [x], {nested('[%s]')}]", "aliases expand"),
        (f"[&a0 {{x: 1}}, {nested('{<<: [%s]}')}]", "aliases expand"),
        ("&a [*a]", "aliases expand"),
        ("x" * 5000, "expected an IPv4 address"),
    ],
    ids=["lists", "merges", "itself", "long"],
)
def test_a_huge_yaml_value(file, value, words):
    assert words in refusal(load_config, file(f"chains: [{{vnfs: [a], match: {{src: {value}}}}}]"))


def test_ordinary_aliases_work(file):
    text = "chains: [{name: a, vnfs: &v [x, y], match: {protocol: tcp}}, {name: b, vnfs: *v}]"
    assert [len(chain.vnfs) for chain in load_config(file(text)).chains] == [2, 2]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ('"1"', "switches.capacity: must be a whole number"),
        ("-1", "switches.capacity: must be greater"),
        ("{s1: 1.5}", "switches.capacity.s1: must be a whole number"),
    ],
)
def test_a_union_is_explained_in_plain_words(file, value, words):
    assert words in refusal(load_config, file(f"switches: {{capacity: {value}}}"))


@pytest.mark.parametrize("depth", [900, 100_000])
def test_deep_json(file, depth):
    deep = "[" * depth + "]" * depth
    assert "JSON" in refusal(read_flows, file(f'[{{"src": {deep}, "dst": 1, "rate": 1}}]'))
    assert "JSON" in refusal(read_topology, file(f'{{"nodes": [{{"id": {deep}}}], "links": []}}'))


def test_a_file_that_is_too_large_or_no_text_is_not_read(tmp_path):
    path = tmp_path / "file"
    with path.open("wb") as sparse:
        sparse.truncate(MAX_BYTES + 1)
    assert "over the limit" in refusal(read_flows, path)
    assert "not a text file" in refusal(read_flows, "/dev/zero")
    path.write_bytes(gzip.compress(b"a b"))
    assert "unpack it" in refusal(read_topology, path)


@pytest.mark.parametrize("size", ["flows=50000000,steps=1", "flows=1,steps=50000000"])
def test_a_huge_synthetic_workload(size):
    assert "50,000,000" in refusal(load, LINE, f"hot-spot:{size}")


def test_a_short_coflow_of_millions_of_pairs(file):
    trace = file(f"2 1\n1 0 4000 {'0 ' * 4000} 4000 {'1:1 ' * 4000}\n")
    assert "16,000,000 flows" in refusal(load, LINE, trace)
