"""The HTTP server, as clients good and bad meet it."""

import socket
import ssl
import struct
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

from bmsd.outputs.web import api, connection, server
from tests.helpers.published import Outputs, cells, feed_of
from tests.helpers.support import get

HEALTHZ = b"GET /healthz HTTP/1.1\r\nHost: pi\r\n\r\n"


@pytest.fixture
def outputs(caplog):
    with Outputs([feed_of(cells=cells(1000))]) as running:
        yield running
    assert not caplog.get_records("call") and not caplog.records


def connect(outputs):
    return socket.create_connection(("127.0.0.1", outputs.port), 60)


def answer_to(outputs, request):
    """All that comes until the server hangs up."""
    with connect(outputs) as client, client.makefile("rb") as answer:
        client.sendall(request)
        client.shutdown(socket.SHUT_WR)
        return answer.read()


def test_one_connection_serves_many_requests(outputs):
    with closing(HTTPConnection("127.0.0.1", outputs.port, timeout=60)) as client:
        for method, target, sent, status, body in [
            ("GET", "/healthz?at=1", None, 200, b"ok\n"),
            ("HEAD", "/healthz", None, 200, b""),
            ("POST", "/healthz", bytes(200_000), 405, b"405: Method Not Allowed"),
            ("GET", "/%ff", None, 404, b"404: Not Found"),
            ("GET", "http://pi:9470/health%7A", None, 200, b"ok\n"),
        ]:
            client.request(method, target, sent)
            reply = client.getresponse()
            assert (reply.status, reply.read(), reply.will_close) == (status, body, False)
            assert int(reply.headers["Content-Length"]) == (len(body) or 3)


def test_requests_may_come_at_once(outputs):
    assert answer_to(outputs, 3 * HEALTHZ).count(b"200 OK") == 3


def test_a_long_reply_is_whole_before_the_server_hangs_up(outputs):
    with socket.socket() as client, client.makefile("rb") as answer:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)  # which keeps the server's buffer small
        client.settimeout(60)
        client.connect(("127.0.0.1", outputs.port))
        client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        head, _, body = answer.read().partition(b"\r\n\r\n")
    assert f"Content-Length: {len(body)}\r\n".encode() in head


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET /healthz HT", 400),
        (b"POST / HTTP/1.1\r\nHost: pi\r\nTransfer-Encoding: chunked\r\n\r\nno\r\n", 400),
        (b"HEAD / HTTP/1.1\r\nHost: pi\r\nContent-Length: 5\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nCookie: ".ljust(connection.MAX_HEAD_BYTES + 1, b"a"), 431),
    ],
    ids=["cut short", "bad chunk", "HEAD without its body", "endless head"],
)
def test_a_bad_request_is_refused_and_not_logged(request_, status, outputs):
    assert answer_to(outputs, request_).startswith(b"HTTP/1.1 %d " % status)


def test_https_fails_at_once(outputs):
    with connect(outputs) as client, pytest.raises(ssl.SSLError):
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_socket(client, server_hostname="pi")


def test_a_client_may_leave_before_its_reply(outputs):
    with connect(outputs) as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        client.sendall(20 * HEALTHZ.replace(b"healthz", b"metrics"))
        client.recv(1)
    assert "bmsd_pack_online" in get(outputs.port, "/metrics")


def test_a_stalled_client_is_dropped(outputs, monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE_S", 0.1)
    with connect(outputs) as client:
        assert client.recv(1) == b""


def test_the_oldest_of_too_many_clients_gives_way(outputs, monkeypatch):
    monkeypatch.setattr(server, "MAX_CLIENTS", 3)
    with ExitStack() as stack:
        oldest, second, _ = (stack.enter_context(connect(outputs)) for _ in range(3))
        assert get(outputs.port, "/healthz") == "ok\n"
        assert oldest.recv(1) == b""
        second.sendall(HEALTHZ)
        assert b"200 OK" in second.recv(100)


def test_a_stop_hangs_up_on_its_clients():
    with ExitStack() as stack:
        with Outputs([]) as outputs:
            client = stack.enter_context(connect(outputs))
            client.sendall(HEALTHZ)
            assert client.recv(1000).endswith(b"ok\n")
        assert client.recv(1) == b""


def test_a_route_that_fails_is_logged_and_the_others_go_on(monkeypatch, caplog):
    monkeypatch.setattr(api, "state", lambda views: 1 / 0)
    with Outputs([]) as outputs:
        answer = answer_to(outputs, HEALTHZ.replace(b"healthz", b"api/state") + HEALTHZ)
    assert answer.startswith(b"HTTP/1.1 500 ") and answer.endswith(b"ok\n")
    assert "ZeroDivisionError" in caplog.text
