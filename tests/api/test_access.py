"""Tokens. REST off loopback is tried in tests/network/test_closed.py, where no one can reach it."""

import logging

import pytest

from ppdc_controller.api.access import Access
from ppdc_controller.api.metrics import Metrics
from ppdc_controller.api.server import create_app
from ppdc_controller.control.controller import Controller
from ppdc_controller.model.config import ApiConfig, Config


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv("PPDC_TOKEN", raising=False)


def client(address, token=None):
    access = Access.of(ApiConfig(token=token), address)
    return create_app(Controller(Config(), None), access, Metrics()).test_client()


def status(client, authorization):
    return client.get("/api/v1/chains", headers={"Authorization": authorization}).status_code


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.1", "127.0.0.1"])
def test_every_route_wants_the_token(address, caplog):
    api = client(address, "s3cret")
    for rule in api.application.url_map.iter_rules():
        if rule.rule.startswith("/api/"):
            for method in rule.methods:
                assert api.open(rule.rule, method=method).status_code == 401
    for wrong in "", "Bearer", "Bearer s3cre", "Bearer s3crett", "Basic s3cret", "Bearer \xe9":
        assert status(api, wrong) == 401
    assert status(api, "Bearer s3cret") == 200
    assert "s3cret" not in caplog.text


def test_a_401_names_the_scheme():
    refusal = client("127.0.0.1", "s3cret").get("/api/v1/chains")
    assert refusal.headers["WWW-Authenticate"] == 'Bearer realm="ppdc controller"'


def test_another_host_name_needs_a_token():
    headers = {"Host": "ppdc.example", "Authorization": "Bearer s3cret"}
    refusal = client("127.0.0.1").get("/api/v1/chains", headers=headers)
    assert refusal.status_code == 403 and "PPDC_TOKEN" in refusal.json["error"]
    assert client("127.0.0.1", "s3cret").get("/api/v1/chains", headers=headers).status_code == 200


def test_the_variable_wins_over_the_file(monkeypatch):
    monkeypatch.setenv("PPDC_TOKEN", "variable")
    api = client("0.0.0.0", "file")
    assert (status(api, "Bearer variable"), status(api, "Bearer file")) == (200, 401)


def test_a_token_is_made_up_only_off_loopback(caplog):
    caplog.set_level(logging.WARNING)
    assert status(client("::1"), "") == 200
    assert not caplog.text
    api = client("0.0.0.0")
    token = caplog.text.partition("Bearer ")[2].partition("`")[0]
    assert (status(api, ""), status(api, f"Bearer {token}")) == (401, 200)
