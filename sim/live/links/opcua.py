"""The OPC UA client, on asyncua."""

import os
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies

from sim.live.links import certificates
from sim.live.links.address import Address
from sim.live.links.background import Background, silence
from sim.live.links.base import Sample
from sim.live.links.namespaces import Node
from sim.live.settings import PASSWORD, USER, Live, OpcUaSettings
from sim.live.tags import Tag

VARIANTS = {
    "bool": ua.VariantType.Boolean,
    "int8": ua.VariantType.SByte,
    "uint8": ua.VariantType.Byte,
    "int16": ua.VariantType.Int16,
    "uint16": ua.VariantType.UInt16,
    "int32": ua.VariantType.Int32,
    "uint32": ua.VariantType.UInt32,
    "int64": ua.VariantType.Int64,
    "uint64": ua.VariantType.UInt64,
    "float32": ua.VariantType.Float,
    "float64": ua.VariantType.Double,
}
MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
SESSION_MS = 60_000  # a PLC has few sessions, and frees that of a cut link only after this time
HANDSHAKE = 5  # requests that a connection takes, each of which may use the whole timeout

_TYPES = {variant: name for name, variant in VARIANTS.items()}
_LOGIN_FAULTS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignature")
_SECURITY_FAULTS = ("BadCertificate", "BadSecurity")
_PASSING = (  # the server is starting, stopping or busy, or has lost the device behind it
    *("BadCommunicationError", "BadNoCommunication", "BadNotConnected", "BadServerNotConnected", "BadTimeout"),
    *("BadServerHalted", "BadShutdown", "BadResourceUnavailable", "BadServerTooBusy", "BadWaitingForInitialData"),
)


class _ExposedPassword(ValueError):
    """The server asks for the password in clear, on a channel that is only signed."""


class _Client(Client):
    async def activate_session(self, username: str | None = None, *others: Any, **options: Any) -> Any:
        """The token's policy is that of the session's own answer, which is signed, unlike the list of endpoints."""
        signed_only = self.security_policy.Mode == MODES["sign"]
        token = self.server_policy(ua.UserTokenType.UserName)
        if username and signed_only and token.SecurityPolicyUri == security_policies.SecurityPolicyNone.URI:
            raise _ExposedPassword
        return await super().activate_session(username, *others, **options)


class OpcUaLink:
    def __init__(self, address: Address, live: Live) -> None:
        silence("asyncua")
        self._address = address
        self._settings = live.opcua
        self._timeout = live.timeout
        self._login = login(live.opcua)
        self._credentials = certificates.of_client(live.opcua) if live.opcua.secure else None
        self._background: Background | None = None
        self._client: Any = None
        self._nodes: dict[str, Node] = {}  # by address, in the namespaces that they meant when they were first used
        self._namespaces: list[str] = []  # this and the next two are the present session's
        self._max_read = self._max_write = 0  # nodes in one request; 0 for any number

    def connect(self) -> None:
        self._background = Background()
        self._check_endpoints(self._opening(self._endpoints(), found=False))
        self._opening(self._connect(), found=True)
        ids = ua.ObjectIds
        self._namespaces = self._property(ids.Server_NamespaceArray) or []
        self._max_read = self._property(ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead) or 0
        self._max_write = self._property(ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite) or 0

    def _property(self, number: int) -> Any:
        """One of the server's own; None if it has none such."""
        (found,) = self._read([(ua.NodeId(ua.Int32(number)), ua.AttributeIds.Value)])
        return found.Value.Value if found.StatusCode.is_good() else None

    def _opening(self, requests: Coroutine[Any, Any, Any], found: bool) -> Any:
        """found: whether the server has answered already."""
        assert self._background is not None
        try:
            return self._background.call(requests, HANDSHAKE * self._timeout)
        except Exception as error:
            raise self._refusal(error, found) from None

    async def _endpoints(self) -> list[ua.EndpointDescription]:
        self._client = Client(str(self._address), self._timeout)
        return await self._client.connect_and_get_server_endpoints()

    def _check_endpoints(self, endpoints: list[ua.EndpointDescription]) -> None:
        """A server that cannot decrypt a request may give no answer, so ask first what it offers."""
        own = self._credentials
        wanted = _security(str(self._settings.security), self._settings.policy) if own else _security("none")
        matching = [each for each in endpoints if _offer(each) == wanted]
        if not matching:
            offers = "; ".join(sorted(set(map(_offer, endpoints))))
            raise ValueError(f"{self._address} does not offer {wanted}; in [live.opcua], choose from: {offers}")
        if own and not any((each.ServerCertificate or b"").startswith(own.peer) for each in matching):  # or a chain
            raise ValueError(
                f"the certificate of {self._address} is not live.opcua.server_certificate; "
                "check the address, or export the certificate from the server again"
            )

    async def _connect(self) -> None:
        client = self._client = _Client(str(self._address), self._timeout, watchdog_intervall=self._timeout)
        client.name = client.description = "ccast"
        client.session_timeout = SESSION_MS
        if self._login:
            client.set_user(self._login[0])
            client.set_password(self._login[1])
        if own := self._credentials:
            client.application_uri = own.uri
            policy = getattr(security_policies, f"SecurityPolicy{self._settings.policy}")
            mode = MODES[str(self._settings.security)]
            await client.set_security(policy, own.certificate, own.key, server_certificate=own.peer, mode=mode)
        await client.connect()

    def _refusal(self, error: Exception, found: bool) -> Exception:
        """ValueError where trying again would not help, and could lock the account."""
        if isinstance(error, _ExposedPassword):
            return ValueError(
                f'{self._address} would take {PASSWORD} in clear under security = "sign"; '
                'set live.opcua.security to "encrypt", or give the server\'s user token a security policy'
            )
        cause = _name(error)
        if cause.startswith(_LOGIN_FAULTS):
            who = f"the login in {USER} and {PASSWORD}; check both"
            who = who if self._login else f"a client with no login; set {USER} and {PASSWORD}"
            return ValueError(f"{self._address} refused {who} ({cause})")
        remedy = "have the server trust live.opcua.certificate, and check its dates"
        if cause.startswith(_SECURITY_FAULTS):
            return ValueError(f"{self._address} refused this client ({cause}); {remedy}")
        if found:  # some servers hang up on a certificate that they do not trust, and give no reason
            remedy = remedy if self._credentials else "check that it has a session free"
            return ConnectionError(f"{self._address} answers, and opened no session ({cause}); {remedy}")
        return ConnectionError(
            f"cannot connect to {self._address} ({cause}); check the address, and that the server is running"
        )

    def check(self, tag: Tag, written: bool) -> Tag:
        if not self._node(tag).is_in(self._namespaces):
            raise ValueError(
                f"{tag} names a namespace that {self._address} lacks; it has {', '.join(self._namespaces)}"
            )
        ids = ua.AttributeIds
        wanted = (ids.NodeClass, ids.DataType, ids.UserAccessLevel, ids.Value)
        kind, declared, access, now = self._read([(self._node_id(tag), attribute) for attribute in wanted])
        if kind.StatusCode.name in _PASSING:
            raise ConnectionError(f"{self._address} cannot reach {tag} now ({kind.StatusCode.name}); try again later")
        if not kind.StatusCode.is_good():
            raise ValueError(f"{tag} is not on {self._address} ({kind.StatusCode.name}); check the node id")
        if kind.Value.Value != ua.NodeClass.Variable:
            raise ValueError(f"{tag} is a folder or another node with no value; name a variable")
        found = _variant_type(declared.Value.Value, now.Value)
        if found not in _TYPES or (now.Value and now.Value.is_array):
            held = "an array" if found in _TYPES else f"the type {found.name}"
            raise ValueError(f"{tag} has {held} on the server; name a variable with one number or Boolean")
        if tag.type not in (None, _TYPES[found]):
            raise ValueError(f"{tag} has type {tag.type}, and the server's is {_TYPES[found]}; leave type out")
        if written and not (access.Value.Value or 0) & ua.AccessLevel.CurrentWrite.mask:
            raise ValueError(f"{tag} is read-only for this user; allow writing on the server, or set {USER}")
        return replace(tag, type=_TYPES[found])

    def lasting_address(self, tag: Tag) -> str:
        return str(self._node(tag))

    def read(self, tags: Sequence[Tag]) -> list[Sample]:
        return [_sample(value) for value in self._read([(self._node_id(tag), ua.AttributeIds.Value) for tag in tags])]

    def write(self, values: Mapping[Tag, float]) -> None:
        for tags in _batches(list(values), self._max_write):
            nodes = [self._node_id(tag) for tag in tags]
            bare = [ua.DataValue(variant(tag, values[tag])) for tag in tags]  # many PLCs refuse a timestamp
            results = self._call(self._client.uaclient.write_attributes(nodes, bare, ua.AttributeIds.Value))
            for tag, status in zip(tags, results, strict=True):
                if not status.is_good():
                    kind = ConnectionError if status.name in _PASSING else PermissionError
                    raise kind(f"the write to {tag} was refused ({status.name})")

    def close(self) -> None:
        if self._background is None:
            return
        with suppress(Exception):  # the link may be down already
            self._background.call(self._disconnect(), self._timeout)
        self._background.close()
        self._background = None

    async def _disconnect(self) -> None:
        try:
            await self._client.disconnect()
        finally:
            self._client.disconnect_socket()

    def _node(self, tag: Tag) -> Node:
        if tag.at not in self._nodes:
            self._nodes[tag.at] = Node.of(tag).by_uri(self._namespaces)
        return self._nodes[tag.at]

    def _node_id(self, tag: Tag) -> ua.NodeId:
        node = self._node(tag)
        if not node.is_in(self._namespaces):
            raise ConnectionError(f"{self._address} no longer has the namespace {node.namespace}")
        return node.node_id(self._namespaces)

    def _read(self, wanted: list[tuple[ua.NodeId, ua.AttributeIds]]) -> list[Any]:
        found = []
        for batch in _batches(wanted, self._max_read):
            request = ua.ReadParameters()
            request.TimestampsToReturn = ua.TimestampsToReturn.Source
            request.NodesToRead = [ua.ReadValueId(node, attribute) for node, attribute in batch]
            found += self._call(self._client.uaclient.read(request))
        return found

    def _call(self, request: Coroutine[Any, Any, Any]) -> Any:
        assert self._background is not None
        try:
            return self._background.call(request, self._timeout)
        except Exception as error:  # asyncua raises plain Exception too
            raise ConnectionError(f"{self._address} does not answer ({_name(error)})") from None


def login(settings: OpcUaSettings) -> tuple[str, str] | None:
    """The user and password in the environment."""
    user, password = os.environ.get(USER), os.environ.get(PASSWORD)
    if not user and not password:
        return None
    if not user or not password:
        raise ValueError(f"{USER if password else PASSWORD} is not set; a login needs both {USER} and {PASSWORD}")
    if settings.security is None:
        raise ValueError(
            f'{PASSWORD} could be read on the network; set live.opcua.security to "encrypt", or to "none" to allow it'
        )
    return user, password


def _batches(items: list[Any], most: int) -> list[list[Any]]:
    """`most` is 0 for no limit."""
    size = most or len(items) or 1
    return [items[start : start + size] for start in range(0, len(items), size)]


def variant(tag: Tag, stored: float) -> ua.Variant:
    number = bool(stored) if tag.type == "bool" else int(stored) if tag.is_whole else float(stored)
    return ua.Variant(number, VARIANTS[tag.type or "float64"])


def _offer(endpoint: ua.EndpointDescription) -> str:
    security = next((name for name, mode in MODES.items() if mode == endpoint.SecurityMode), "none")
    return _security(security, (endpoint.SecurityPolicyUri or "").rpartition("#")[2].replace("_", ""))


def _security(security: str, policy: str = "") -> str:
    """As a scenario spells it."""
    return f'security = "{security}"' + (f' with policy = "{policy}"' if security in MODES else "")


def _variant_type(declared: ua.NodeId, value: ua.Variant | None) -> ua.VariantType:
    """A value of bad quality may be empty, and a declared type may be the vendor's own, so either can decide."""
    if value is not None and value.VariantType != ua.VariantType.Null:
        return value.VariantType
    return next((kind for kind in ua.VariantType if ua.NodeId(ua.Int32(kind.value)) == declared), ua.VariantType.Null)


def _sample(read: ua.DataValue) -> Sample:
    """Uncertain quality counts as bad."""
    if read.StatusCode is not None and not read.StatusCode.is_good():
        return Sample(None, fault=read.StatusCode.name)
    if read.Value is None or not isinstance(read.Value.Value, int | float):
        return Sample(None, fault="not a number")
    return Sample(float(read.Value.Value), read.SourceTimestamp)


def _name(error: Exception) -> str:
    return ua.StatusCode(error.code).name if isinstance(error, ua.UaStatusCodeError) else type(error).__name__
