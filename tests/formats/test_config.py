import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from ppdc_controller.formats.config import explain, load_config
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.schema import Strict
from ppdc_controller.vnf_types.registry import TYPES

GOOD = "# café\nchains:\n  - vnfs: [ids, {name: fw, size: 2MB}]\nplanner:\n  period: 500ms\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ppdc.yaml"


@pytest.mark.parametrize("text", ["", "# nothing yet\n", "---\n"])
def test_empty_file_gives_the_defaults(path, text):
    path.write_text(text)
    assert load_config(path) == Config()


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_values_arrive_from_any_system(path, encoding, newline):
    path.write_bytes(GOOD.replace("\n", newline).encode(encoding))
    config = load_config(path)
    assert config.planner.period == 0.5
    assert [vnf.name for vnf in config.chains[0].vnfs] == ["ids", "fw"]
    assert config.chains[0].vnfs[1].size == 2e6


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("planner:\n  mu: 1\n  perod: 2", 3, "planner.perod: unknown key; did you mean 'period'?"),
        ("chains:\n  - name: a\n    vnf: [a]", 3, "chains[0].vnf: unknown key; did you mean 'vnfs"),
        ("chains:\n- vnfs:\n  - a\n  - {name: b, sise: 1}", 4, "vnfs[1].sise: unknown key; did"),
        ("\nzzz: 1", 2, "zzz: unknown key; the keys here are chains"),
        ("planner:\n  algorithm: mpareot", 2, "not 'mpareot'; did you mean 'mpareto'?"),
        ("planner:\n  period: soon", 2, "planner.period: expected a value such as 10s"),
        ("planner:\r\n\r\n  min_gain: 2", 3, "planner.min_gain: must be less than 1, not 2"),
        ("planner:\n  mu: .nan", 2, "planner.mu: must be"),
        ("chains:\n  - name: a", 2, "chains[0].vnfs: this key is required"),
        ("chains:\n  - vnfs: []", 2, "chains[0].vnfs: the number of entries must be at least 1"),
        ("chains:\n  - vnfs: fw", 2, "chains[0].vnfs: expected a list, not 'fw'"),
        ("chains:\n  - vnfs: [a, a]", 2, "two VNFs are named 'a'"),
        ("- planner", 1, "expected keys and values"),
        ("planner:\n  mu: 1\n  mu: 2", 3, 'duplicate key "mu"'),
        ("planner:\n\tmu: 1", 2, "not valid YAML"),
        ("planner: {mu: 1\nchains: []", 2, "from line 1"),
        ("planner: !!python/name:os.getcwd", 1, "not valid YAML"),
    ],
)
def test_error_gives_file_line_and_cause(path, text, line, words):
    path.write_bytes(text.encode())
    with pytest.raises(InputError) as caught:
        load_config(path)
    message = str(caught.value)
    assert message.startswith(f"{path}:{line}: ")
    assert words in message
    assert "\n" not in message


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (None, "No such file"),
        (b"\n# caf\xe9", ":2: not UTF-8"),
        ("a: 1".encode("utf-16-le"), "not a text file"),
        (b"a: 2020-13-45", "not valid YAML"),
        (b"a: \x07", "not valid YAML"),
    ],
)
def test_unreadable_file_is_named(path, data, words):
    if data is not None:
        path.write_bytes(data)
    with pytest.raises(InputError, match=words) as caught:
        load_config(path)
    assert str(path) in str(caught.value)


PIECES = ["planner", "chains", "vnfs", "mu", "1", "&a ", "*a", "<<", "!!int ", "!!set ", "? ", "- "]


@pytest.mark.filterwarnings("ignore::ruamel.yaml.error.YAMLWarning")
@given(st.lists(st.sampled_from([*PIECES, ": ", "\n", "\n  ", *"[]{},"]), max_size=12))
def test_any_text_loads_or_is_refused_in_one_line(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_text("".join(pieces))
    try:
        assert isinstance(load_config(path), Config)
    except InputError as error:
        assert str(error).startswith(str(path))
        assert "\n" not in str(error)


def test_explain_follows_any_model():
    class Inner(Strict):
        dry_run: bool = False

    class Request(Strict):
        steps: dict[str, list[int | Inner]]

    with pytest.raises(ValidationError) as caught:
        Request.model_validate({"steps": {"a": [1, {"dryrun": True}]}})
    assert explain(caught.value, Request) == (
        "steps.a[1].dryrun: unknown key; did you mean 'dry_run'?"
    )


@pytest.mark.parametrize("kind", TYPES)
def test_a_types_keys_are_optional_and_clash_with_no_others(kind):
    for key, field in TYPES[kind].model_fields.items():
        flat = Vnf.model_fields[key]
        assert not field.is_required() and not field.default_factory
        assert (flat.annotation, flat.default) == (field.annotation, field.default)
