"""Requests to whichever member of etcd answers, through its JSON gateway."""

import json
import ssl
import warnings
from base64 import b64decode, b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ppdc_controller.model.config import ClusterConfig
from ppdc_controller.model.errors import InputError, UnavailableError

Json = dict[str, Any]

# OpenSSL's codes for what only strict verification refuses, as it does from Python 3.13 on.
_STRICT = range(78, 95)
_STRICT_CURE = (
    "Python 3.13 and later verify strictly, so issue the authority again with "
    "keyUsage=keyCertSign and critical basicConstraints, and check with "
    "`openssl verify -x509_strict`"
)
_NO_GATEWAY = (
    "it has no JSON gateway; put `enable-grpc-gateway: true` in etcd's --config-file, "
    "and check that this is the client URL of etcd 3.4 or later"
)


class RefusedError(UnavailableError):
    """Trying again will not help: a certificate is wrong, for example, or etcd is full."""


class Entry(NamedTuple):
    key: str
    value: bytes
    revision: int  # of its last change; 0 if there is no such key


class Reply(NamedTuple):
    succeeded: bool
    revision: int
    term: int  # changes when etcd elects a leader of its own
    found: list[list[Entry]]  # for each `get`

    def entry(self, number: int) -> Entry:
        return next(iter(self.found[number]), Entry("", b"", 0))


def get(key: str, **options: Any) -> Json:
    return {"request_range": {"key": _encode(key), **options}}


def get_under(prefix: str, after: str = "", **options: Any) -> Json:
    end = prefix[:-1] + chr(ord(prefix[-1]) + 1)
    return get(after + "\0" if after else prefix, range_end=_encode(end), **options)


def put(key: str, value: bytes) -> Json:
    return {"request_put": {"key": _encode(key), "value": _encode(value)}}


def delete(key: str) -> Json:
    return {"request_delete_range": {"key": _encode(key)}}


def unchanged(key: str, revision: int) -> Json:
    return {"key": _encode(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision}


def equals(key: str, value: bytes) -> Json:
    return {"key": _encode(key), "target": "VALUE", "result": "EQUAL", "value": _encode(value)}


class Etcd:
    """A request that fails may still take effect, even later, so every write needs a condition."""

    def __init__(self, config: ClusterConfig, folder: Path) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # its dependencies announce their deprecations
                import etcd3gw
                import requests
        except ImportError:
            raise InputError(
                "`cluster` needs the package etcd3gw: pip install 'ppdc-controller[etcd]'"
            ) from None
        self.prefix = f"/{config.name}/"
        self._client, self._urls, self._preferred = etcd3gw.Etcd3Client, config.etcd, 0
        self._errors = etcd3gw.exceptions.Etcd3Exception, OSError, ValueError, LookupError
        self._session = requests.Session()
        self._session.trust_env = False
        _check_certificates(config, folder)
        if config.ca:
            self._session.verify = str(folder / config.ca)
        if config.cert and config.key:
            self._session.cert = str(folder / config.cert), str(folder / config.key)

    def transact(
        self,
        then: Sequence[Json],
        timeout: float,
        when: Sequence[Json] = (),
        otherwise: Sequence[Json] = (),
    ) -> Reply:
        """One atomic, linearizable step. The timeout is for each member."""
        body = {"compare": when, "success": then, "failure": otherwise}
        answer = self._post("kv/txn", body, timeout)
        found = [
            [
                Entry(
                    b64decode(each["key"]).decode(errors="replace"),
                    b64decode(each.get("value", "")),
                    int(each["mod_revision"]),
                )
                for each in response["response_range"].get("kvs", ())
            ]
            for response in answer.get("responses", ())
            if "response_range" in response
        ]
        revision, term = (int(answer["header"].get(name, 0)) for name in ("revision", "raft_term"))
        return Reply(answer.get("succeeded", False), revision, term, found)

    def compact(self, revision: int, timeout: float) -> None:
        self._post("kv/compaction", {"revision": revision}, timeout, members=1)

    def _post(self, path: str, body: Json, timeout: float, members: int | None = None) -> Json:
        first, count = self._preferred, len(self._urls)
        failures, refused = [], False
        for number in [(first + step) % count for step in range(members or count)]:
            url = urlsplit(self._urls[number])
            address = url.hostname or "", url.port or 2379, url.scheme
            client = self._client(*address, timeout=timeout, api_path="/v3/", session=self._session)
            try:
                answer = client.post(client.get_url(path), json=body, allow_redirects=False)
                if not isinstance(answer, dict) or "header" not in answer:
                    raise ValueError("not an answer of etcd")
            except self._errors as error:
                why, lasting = _explain(error)
                failures.append(f"{self._urls[number]}: {why}")
                refused |= lasting
            else:
                self._preferred = number
                return answer
        if refused:
            raise RefusedError(f"cannot use etcd ({'; '.join(sorted(failures))})")
        raise UnavailableError(f"etcd is out of reach ({'; '.join(sorted(failures))})")


def _encode(value: str | bytes) -> str:
    return b64encode(value.encode() if isinstance(value, str) else value).decode()


def _root(error: BaseException) -> BaseException:
    """The socket's own error. urllib3 keeps that as an argument, and the others chain it."""
    if isinstance(error, ssl.SSLError):
        return error
    inner = (*error.args, error.__cause__, error.__context__)
    return next((_root(each) for each in inner if isinstance(each, BaseException)), error)


def _explain(error: BaseException) -> tuple[str, bool]:
    """The cause in a few words, and whether it will last."""
    cause = _root(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        cure = f"; {_STRICT_CURE}" * (cause.verify_code in _STRICT)
        return f"its certificate is not trusted: {cause.verify_message}{cure}", True
    if "Timeout" in type(error).__name__ or isinstance(cause, TimeoutError):
        return "no answer in time", False
    if isinstance(cause, ssl.SSLError):
        reason = (getattr(cause, "reason", None) or "failed").lower().replace("_", " ")
        return f"TLS: {reason}", cause.errno == ssl.SSL_ERROR_SSL and "eof" not in reason
    if isinstance(cause, OSError):
        return (cause.strerror or str(cause)).lower(), False
    text = getattr(error, "detail_text", None) or str(cause)
    try:
        text = str(json.loads(text)["message"])
    except (ValueError, LookupError, TypeError):
        text = " ".join(text.split())[:100]
    if text == "404 page not found":
        return _NO_GATEWAY, True
    # etcd3gw has subclasses for the statuses that pass. An overloaded etcd also recovers.
    return text, type(error).__name__ == "Etcd3Exception" and "too many requests" not in text


def _check_certificates(config: ClusterConfig, folder: Path) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    files = ""
    try:
        if config.ca:
            files = f"cluster.ca {folder / config.ca}"
            context.load_verify_locations(folder / config.ca)
        if config.cert and config.key:
            files = f"cluster.cert {folder / config.cert} with cluster.key {folder / config.key}"
            context.load_cert_chain(folder / config.cert, folder / config.key, password="")
    except ssl.SSLError:
        raise InputError(f"cannot use {files}: not PEM, encrypted, or not a pair") from None
    except OSError as error:
        raise InputError(f"cannot read {files}: {error.strerror}") from None
