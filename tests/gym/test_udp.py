"""The two ends of a trial. Real sockets use only 127.0.0.1, and other addresses are mocked."""

import os
import socket
import struct
from contextlib import ExitStack, closing
from unittest.mock import MagicMock

import pytest

from aoi_gym import echo
from aoi_gym.real_links.trial.udp import UdpConnection

PROBE, REPLY = b"AoI?" + bytes(12), b"AoI!" + bytes(12)
CLIENT = ("198.51.100.9", 5000)


@pytest.fixture
def mock_socket(monkeypatch):
    """The one object that `socket.socket` returns during the test."""
    mock = MagicMock()
    mock.__enter__.return_value = mock
    mock.getsockname.return_value = ("192.0.2.1", 7447)
    monkeypatch.setattr(socket, "socket", lambda *_: mock)
    return mock


def serve(host):
    with pytest.raises(KeyboardInterrupt):
        echo(host)


def test_echo_answers_from_the_ipv4_address_that_it_was_asked_on(mock_socket):
    asked = socket.inet_aton("192.0.2.2")
    control = [(socket.IPPROTO_IP, 8, struct.pack("I4s4s", 3, asked, asked))]
    mock_socket.recvmsg.side_effect = [(PROBE, control, 0, CLIENT), KeyboardInterrupt]
    serve("0.0.0.0")
    source = [(socket.IPPROTO_IP, 8, struct.pack("I4s4s", 0, asked, bytes(4)))]
    mock_socket.sendmsg.assert_called_once_with([REPLY], source, 0, CLIENT)
    mock_socket.sendto.assert_not_called()


def test_echo_answers_from_the_ipv6_address_that_it_was_asked_on(mock_socket):
    asked = socket.inet_pton(socket.AF_INET6, "2001:db8::2")
    control = [(socket.IPPROTO_IPV6, 50, struct.pack("16sI", asked, 3))]
    mock_socket.recvmsg.side_effect = [(PROBE, control, 0, CLIENT), KeyboardInterrupt]
    serve("::")
    source = [(socket.IPPROTO_IPV6, 50, struct.pack("16sI", asked, 0))]
    mock_socket.sendmsg.assert_called_once_with([REPLY], source, 0, CLIENT)


def test_echo_still_answers_if_the_source_address_is_refused(mock_socket):
    control = [(socket.IPPROTO_IP, 8, bytes(12))]
    mock_socket.recvmsg.side_effect = [(PROBE, control, 0, CLIENT), KeyboardInterrupt]
    mock_socket.sendmsg.side_effect = OSError
    serve("0.0.0.0")
    mock_socket.sendto.assert_called_once_with(REPLY, CLIENT)


def test_on_windows_echo_wakes_often_enough_for_ctrl_c(mock_socket):
    del mock_socket.recvmsg
    mock_socket.recvfrom.side_effect = [TimeoutError, (PROBE, CLIENT), KeyboardInterrupt]
    serve("0.0.0.0")
    assert 0 < mock_socket.settimeout.call_args.args[0] <= 0.5
    mock_socket.sendto.assert_called_once_with(REPLY, CLIENT)


def test_a_trial_knows_its_replies_by_their_token_from_any_address(mock_socket):
    connection = UdpConnection("192.0.2.2:7447")
    mock_socket.reset_mock()
    connection.send(7)
    probe, server = mock_socket.sendto.call_args.args
    mock_socket.recvfrom.side_effect = [(REPLY, server), (probe, ("192.0.2.3", 7447))]
    assert connection.receive(connection.now() + 60_000) == 7
    assert max(call.args[0] for call in mock_socket.settimeout.call_args_list) <= 0.5


def test_a_trial_receives_from_any_port_with_over_1024_files_open():
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < 2048:
        pytest.skip("this system allows too few open files")
    with ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        for _ in range(1030):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        server, other = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in "12")
        for opened in (server, other):
            opened.bind(("127.0.0.1", 0))
            opened.settimeout(10)
        address = f"127.0.0.1:{server.getsockname()[1]}"
        connection = stack.enter_context(closing(UdpConnection(address)))
        assert connection.receive(connection.now() + 3) is None
        connection.send(5)
        other.sendto(*server.recvfrom(100))
        assert connection.receive(connection.now() + 10_000) == 5
