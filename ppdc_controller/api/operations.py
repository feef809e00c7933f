"""A route is declared once, and that both validates its requests and describes it in OpenAPI."""

import json
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

from flask import Blueprint, request
from pydantic import BaseModel, ValidationError
from pydantic.json_schema import models_json_schema
from werkzeug.exceptions import RequestEntityTooLarge

from ppdc_controller.api.schemas import Error
from ppdc_controller.formats.config import explain
from ppdc_controller.model.errors import InputError

PREFIX = "/api/v1"
MAX_BODY = 2**20
MAX_NESTING = 16
_TOO_DEEP = f"the body is nested more than {MAX_NESTING} deep"
_ERRORS = {
    400: "The request is wrong; nothing has changed.",
    401: "The token is missing or wrong.",
    403: "A foreign Origin or Host header.",
    404: "No such thing.",
    409: "The preview is out of date; nothing has changed.",
    413: "The body is too large.",
    414: "The query is too long.",
    503: "The network cannot serve the request now.",
}

Json = dict[str, Any]
Handler = Callable[..., Json]
Model = type[BaseModel]


class _Operation(NamedTuple):
    method: str
    path: str
    handler: Handler
    answer: Model
    body: Model | None
    query: Model | None


class Operations:
    def __init__(self) -> None:
        self.blueprint = Blueprint("api", __name__, url_prefix=PREFIX)
        self._declared: list[_Operation] = []

    def add(
        self,
        method: str,
        path: str,
        answer: Model,
        body: Model | None = None,
        query: Model | None = None,
    ) -> Callable[[Handler], None]:
        """The handler takes `body`, `query` and `name`, as far as the route has them."""

        def register(handler: Handler) -> None:
            def view(**arguments: Any) -> Json:
                if query:
                    arguments["query"] = _validate(query, request.args.to_dict())
                if body:
                    arguments["body"] = _validate(body, _json())
                return handler(**arguments)

            rule = path.replace("{name}", "<name>")
            self.blueprint.add_url_rule(rule, handler.__name__, view, methods=[method])
            self._declared.append(_Operation(method, path, handler, answer, body, query))

        return register

    def openapi(self) -> Json:
        models = {model for each in self._declared for model in each[3:] if model} | {Error}
        found, schemas = models_json_schema(
            [(model, "validation") for model in sorted(models, key=lambda m: m.__name__)],
            ref_template="#/components/schemas/{model}",
        )

        def content(model: Model) -> Json:
            return {"content": {"application/json": {"schema": found[model, "validation"]}}}

        paths: Json = {}
        for method, path, handler, answer, body, query in self._declared:
            parameters = _parameters(query) if query else []
            if "{name}" in path:
                name = schemas["$defs"]["Chain"]["properties"]["name"]
                parameters.append({"name": "name", "in": "path", "required": True, "schema": name})
            errors = {
                str(code): {"description": why, **content(Error)} for code, why in _ERRORS.items()
            }
            operation: Json = {
                "operationId": handler.__name__,
                "summary": handler.__doc__,
                "parameters": parameters,
                "responses": {"200": {"description": answer.__name__, **content(answer)}, **errors},
            }
            paths.setdefault(PREFIX + path, {})[method.lower()] = operation
            if body:
                required = any(field.is_required() for field in body.model_fields.values())
                operation["requestBody"] = {"required": required, **content(body)}
        return {
            "openapi": "3.1.0",
            "info": {"title": "ppdc_controller", "version": version("ppdc-controller")},
            "paths": paths,
            "components": {
                "schemas": schemas["$defs"],
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
            "security": [{}, {"token": []}],
        }


def _parameters(query: Model) -> list[Json]:
    schema = query.model_json_schema()
    return [
        {"name": name, "in": "query", "required": name in schema.get("required", ()), "schema": own}
        for name, own in schema["properties"].items()
    ]


def _json() -> Any:
    """Read as JSON whatever the content type, since curl -d declares a form."""
    if len(body := request.get_data()) > MAX_BODY:
        raise RequestEntityTooLarge
    try:
        data = json.loads(body.strip() or b"{}")
    except ValueError as error:
        raise InputError(f"the body is not JSON: {error}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    level = [data]
    for _ in range(MAX_NESTING):
        nested = (each for each in level if isinstance(each, dict | list))
        level = [x for each in nested for x in (each.values() if isinstance(each, dict) else each)]
    if level:
        raise InputError(_TOO_DEEP)
    return data


def _validate(model: Model, data: Any) -> BaseModel:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error, model)) from None
