"""The configuration file, and validation errors in words that name the key at fault."""

import difflib
import itertools
import math
import re
import reprlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from ppdc_controller.formats.text import read_text
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.schema import NAME_PATTERN, NAME_RULE

Location = tuple[int | str, ...]
Model = TypeVar("Model", bound=BaseModel)

MAX_YAML_BYTES = 2**24
MAX_ALIASED = 200_000  # characters that aliases may add

# Pydantic's own words for these name Python types.
_PLAIN = {
    "model_type": "expected keys and values",
    "dict_type": "expected keys and values",
    "tuple_type": "expected a list",
    "list_type": "expected a list",
    "frozen_set_type": "expected a list",
    "int_type": "must be a whole number without quotes",
}


def load_config(path: str | Path) -> Config:
    return load_yaml(path, Config)


def load_yaml(path: str | Path, model: type[Model]) -> Model:
    """Read and validate a YAML file. An empty one gives the defaults."""
    text = read_text(path, limit=MAX_YAML_BYTES)
    try:
        if "*" in text and (root := YAML(typ="safe", pure=True).compose(text)):
            _expanded(root, {}, 10 * len(text) + MAX_ALIASED, path)
        data = YAML(typ="safe", pure=True).load(text)
    except InputError:
        raise
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = re.sub(r" with value .*", "", str(error.problem), flags=re.DOTALL)
        if error.context and "duplicate" not in problem:
            start = f" from line {error.context_mark.line + 1}" if error.context_mark else ""
            problem += f" ({error.context}{start})"
        raise InputError(f"{path}:{mark.line + 1}: not valid YAML: {_short(problem)}") from None
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError, RecursionError) as error:
        # The library lets Python's own errors through, for an impossible date among others.
        raise InputError(f"{path}: not valid YAML: {_short(str(error))}") from None
    try:
        context = {"folder": Path(path).absolute().parent}
        return model.model_validate({} if data is None else data, context=context)
    except ValidationError as error:
        location, message = _first_problem(error, model)
        raise InputError(f"{path}:{_line_of(text, location)}: {message}") from None


def _expanded(node: Node, sizes: dict[int, float], limit: int, path: str | Path) -> float:
    """A node's size with its aliases written out, which ten short lines can take to gigabytes."""
    if id(node) not in sizes:
        sizes[id(node)] = math.inf  # what it is for an alias inside its own anchor
        if isinstance(node, MappingNode | SequenceNode):
            parts = itertools.chain(*node.value) if isinstance(node, MappingNode) else node.value
            sizes[id(node)] = 1 + sum(_expanded(part, sizes, limit, path) for part in parts)
        else:
            sizes[id(node)] = 1 + len(node.value)
    if sizes[id(node)] > limit:
        raise InputError(
            f"{path}:{node.start_mark.line + 1}: aliases expand this to over {limit:,} characters"
        )
    return sizes[id(node)]


def _short(message: str) -> str:
    """One line, without the middle of a long value."""
    line = " ".join(message.split())
    return line if len(line) <= 500 else f"{line[:300]} ... {line[-100:]}"


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """The first problem met while validating ``model``, in one line."""
    return _first_problem(error, model)[1]


def _first_problem(error: ValidationError, model: type[BaseModel]) -> tuple[Location, str]:
    # A misspelt key is also reported as a missing one; the misspelling is the cause.
    problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    if problem["type"] != "extra_forbidden" and isinstance(problem["input"], dict):
        # Each member of a union objects; one that looked inside the value is the one meant.
        place = _follow(model, problem["loc"])[0]
        inside = (
            each
            for each in error.errors()
            if len(at := _follow(model, each["loc"])[0]) > len(place) and at[: len(place)] == place
        )
        problem = next(inside, problem)
    kind, value, context = problem["type"], problem["input"], problem.get("ctx", {})
    location = problem["loc"]
    if kind == "extra_forbidden":
        parent, models = _follow(model, location[:-1])
        location = (*parent, location[-1])
        keys = [key for each in models for key in _fields(each)]
        hint = _near_miss(location[-1], keys) or f"; the keys here are {', '.join(keys)}"
        message = f"unknown key{hint}"
    else:
        location, _ = _follow(model, location)
        if kind == "missing":
            message = "this key is required"
        elif kind == "value_error":
            message = str(context["error"])
        elif context.get("pattern") == NAME_PATTERN:
            message = f"{NAME_RULE}, not {reprlib.repr(value)}"
        elif kind in ("too_short", "too_long"):
            bound = "least {min_length}" if kind == "too_short" else "most {max_length}"
            message = f"the number of entries must be at {bound.format_map(context)}"
        else:
            message = _PLAIN.get(kind) or problem["msg"].replace("Input should", "must", 1)
            message += f", not {'an empty value' if value is None else reprlib.repr(value)}"
            if kind in ("literal_error", "enum"):
                message += _near_miss(value, re.findall(r"'([^']*)'", context["expected"]))
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    message = f"{key.removeprefix('.')}: {message}" if key else message
    return location, _short(message)


def _near_miss(word: Any, choices: Iterable[str]) -> str:
    close = isinstance(word, str) and difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, BaseModel) else []
    return [model for argument in get_args(annotation) for model in _models_in(argument)]


def _follow(model: type[BaseModel], location: Location) -> tuple[Location, list[type[BaseModel]]]:
    """The location without pydantic's labels for union members, and the models that apply there."""
    models = [model]
    keys: list[int | str] = []
    for part in location:
        fields = [hint for each in models for key, hint in _fields(each).items() if key == part]
        labels = {"int", "float", "str", "bool", *(each.__name__ for each in models)}
        if fields:
            models = [found for annotation in fields for found in _models_in(annotation)]
        elif isinstance(part, str) and (part in labels or re.search(r"\[|^constrained-", part)):
            continue
        keys.append(part)
    return tuple(keys), models


def _line_of(text: str, location: Location) -> int:
    """The line of the deepest part of the location that the file spells out."""
    node = marked = YAML(typ="safe", pure=True).compose(text)
    for part in location:
        if isinstance(node, MappingNode):
            pairs = (pair for pair in node.value if pair[0].value == str(part))
            marked, node = next(pairs, (marked, node))
        elif isinstance(node, SequenceNode) and isinstance(part, int) and part < len(node.value):
            marked = node = node.value[part]
    return int(marked.start_mark.line) + 1
