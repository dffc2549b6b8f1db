"""The links against what OPC UA and Modbus allow a server to do."""

import struct
from contextlib import closing

import pytest
from asyncua import ua
from live_bench import PATIENCE, Cable

from sim.live import Tag
from sim.live.links.address import Address
from sim.live.links.modbus import ModbusLink
from sim.live.links.opcua import OpcUaLink
from sim.live.servers.base import make_server
from sim.live.settings import Live, ModbusSettings
from sim.live.tags import Tags

LIVE = Live(timeout=PATIENCE)
KILN, DRYER = (Tag(unit, f"nsu=urn:{unit};s=Valve", "float64") for unit in ("kiln", "dryer"))
WORDS = [Tag(f"word {k}", f"holding:{k}", "uint16") for k in range(6)]
LIMITS = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}


def listening(scheme, *tags):
    server = make_server(Address.of(f"{scheme}://127.0.0.1:0"), LIVE, Tags(inputs=tags))
    server.listen()
    return closing(server)


@pytest.fixture(scope="module")
def opcua():
    with listening("opc.tcp", KILN, DRYER) as server:
        yield server


@pytest.fixture
def client(opcua):
    """Not yet connected. The kiln's namespace is 2, and the dryer's 3."""
    declare(opcua, "urn:kiln", "urn:dryer")
    opcua.put({KILN: 0.0, DRYER: 0.0})
    with closing(OpcUaLink(opcua.address, LIVE)) as link:
        yield link


def declare(server, *uris):
    table = server._background.call(server._server.get_namespace_array())
    publish(server, ua.ObjectIds.Server_NamespaceArray, ua.Variant([*table[:2], *uris]))


def publish(server, number, variant):
    server._background.call(server._server.write_attribute_value(ua.NodeId(number), ua.DataValue(variant)))


def reconnect(link):
    link.close()
    link.connect()


@pytest.mark.parametrize("at", ["ns=2;s=Valve", "nsu=urn:kiln;s=Valve"])
def test_a_tag_follows_its_namespace_when_the_indexes_change(opcua, client, at):
    client.connect()
    tag = client.check(Tag("valve", at), written=True)
    client.write({tag: 1.0})
    declare(opcua, "urn:dryer", "urn:kiln")
    reconnect(client)
    client.write({tag: 2.0})
    assert [opcua._server.read_attribute_value(ua.NodeId("Valve", index)).Value.Value for index in (2, 3)] == [1, 2]
    assert client.lasting_address(tag) == "nsu=urn:kiln;s=Valve"
    declare(opcua, "urn:dryer", "urn:mill")
    reconnect(client)
    with pytest.raises(ConnectionError, match="no longer has the namespace urn:kiln"):
        client.write({tag: 3.0})


def test_a_namespace_that_the_server_lacks_is_named_beside_those_that_it_has(client):
    client.connect()
    with pytest.raises(ValueError, match=r"nsu=urn:klin.*it has .*urn:kiln, urn:dryer"):
        client.check(Tag("valve", "nsu=urn:klin;s=Valve"), written=False)


def test_no_request_has_more_nodes_than_the_server_allows(opcua, client, monkeypatch):
    service = opcua._server.iserver.attribute_service
    for number in LIMITS.values():
        publish(opcua, number, ua.Variant(1, ua.VariantType.UInt32))
    client.connect()
    sizes = []
    read, write = service.read, service.write
    monkeypatch.setattr(
        service, "read", lambda asked, *more, **user: sizes.append(len(asked.NodesToRead)) or read(asked, *more, **user)
    )
    monkeypatch.setattr(
        service, "write", lambda asked, **user: sizes.append(len(asked.NodesToWrite)) or write(asked, **user)
    )
    client.write({client.check(KILN, written=True): 4.0, DRYER: 5.0})
    assert [sample.value for sample in client.read([KILN, DRYER])] == [4, 5]
    assert set(sizes) == {1}


@pytest.mark.parametrize(
    ("status", "error"), [("BadServerNotConnected", ConnectionError), ("BadNotWritable", PermissionError)]
)
def test_a_server_that_has_lost_its_device_is_down_and_has_not_refused(opcua, client, monkeypatch, status, error):
    async def answer(*_, **__):
        return [ua.StatusCode(getattr(ua.StatusCodes, status))]

    client.connect()
    monkeypatch.setattr(opcua._server.iserver.attribute_service, "write", answer)
    with pytest.raises(error, match=status):
        client.write({KILN: 1.0})


@pytest.fixture
def modbus():
    """The server, what makes a client of it, and the requests that it gets, without their headers."""
    with listening("modbus", *WORDS) as server, closing(Cable(server.address.port)) as cable:
        requests = []
        cable.tap = lambda request: requests.append(request[7:])

        def connect(**settings):
            live = Live(timeout=PATIENCE, modbus=ModbusSettings(**settings))
            link = ModbusLink(server.address._replace(port=cable.port), live)
            link.connect()
            return closing(link)

        yield server, connect, requests


def test_one_bit_of_a_register_is_read_and_written_alone(modbus):
    server, connect, _ = modbus
    server.put({WORDS[0]: 0b1000_0000_0000_0110})
    with connect() as link:
        bits = [link.check(Tag("switch", f"holding:0.{bit}"), written=True) for bit in (0, 1, 15)]
        assert [sample.value for sample in link.read(bits)] == [0, 1, 1]
        link.write({bits[0]: 1.0, bits[2]: 0.0})
    assert server.get(WORDS[:1]) == [0b0111]


def test_function_6_and_a_smaller_read_size_are_kept_to(modbus):
    _, connect, requests = modbus
    with connect(write_function=6, max_read=4) as link:
        link.write({WORDS[5]: 7})
        assert [sample.value for sample in link.read(WORDS)] == [0, 0, 0, 0, 0, 7]
    assert [struct.unpack(">BHH", request) for request in requests] == [(6, 5, 7), (3, 0, 4), (3, 4, 2)]


@pytest.mark.parametrize(
    ("settings", "tag", "words"),
    [
        ({"write_function": 6}, Tag("u", "holding:0", "float32"), "fills 2 registers.*function 6"),
        ({"max_read": 2}, Tag("u", "holding:0", "float64"), "raise live.modbus.max_read"),
        ({}, Tag("u", "holding:0.16"), "bits from 0 to 15"),
        ({}, Tag("u", "holding:0.1", "int16"), "is one bit"),
    ],
)
def test_a_modbus_tag_that_cannot_work_is_named(modbus, settings, tag, words):
    with modbus[1](**settings) as link, pytest.raises(ValueError, match=words):
        link.check(tag, written=True)
