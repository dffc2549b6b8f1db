"""The OPC UA server, on asyncua."""

import hmac
import math
from collections.abc import Mapping, Sequence
from datetime import UTC
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.hazmat.primitives.serialization import Encoding

from sim.live.links import certificates
from sim.live.links.address import Address
from sim.live.links.background import Background, silence
from sim.live.links.namespaces import Node
from sim.live.links.opcua import MODES, login, variant
from sim.live.settings import Live
from sim.live.tags import Tag, Tags


class OpcUaServer:
    """It offers only the scenario's security, and lets in only its certificate and the environment's login."""

    def __init__(self, address: Address, live: Live, tags: Tags) -> None:
        silence("asyncua")
        self.address = address
        self._settings = live.opcua
        self._tags = tags
        self._named = {tag: Node.of(tag) for tag in tags}
        self._nodes: dict[Tag, ua.NodeId] = {}
        self._login = login(live.opcua)
        self._credentials = certificates.of_server(live.opcua) if live.opcua.secure else None
        self._background = Background()
        self._server: Any = self._background.call(self._build())

    async def _build(self) -> Server:
        server: Any = Server(user_manager=self)  # type: ignore[arg-type]
        await server.init()
        server.set_endpoint(str(self.address))
        server.set_server_name("ccast serve")
        server.set_identity_tokens([ua.UserNameIdentityToken if self._login else ua.AnonymousIdentityToken])
        await self._secure(server)
        namespaces = await self._register_namespaces(server)
        self._nodes = {tag: node.node_id(namespaces) for tag, node in self._named.items()}
        measurements = {*self._tags.outputs, *self._tags.readbacks, *self._tags.measured, self._tags.clock}
        for node, tag in {node: tag for tag, node in reversed(self._nodes.items())}.items():
            name = ua.QualifiedName(tag.key, node.NamespaceIndex)
            variable = await server.nodes.objects.add_variable(node, name, variant(tag, 0))
            await variable.set_writable(tag not in measurements)
        return server

    async def _register_namespaces(self, server: Any) -> list[str]:
        """Those that tags give by index, then those that they give by URI. Returns the server's table."""
        used = [node.namespace for node in self._named.values()]
        highest = max((each for each in used if isinstance(each, int)), default=0)
        numbered = [f"urn:ccast:plant:{index}" for index in range(len(await server.get_namespace_array()), highest + 1)]
        for uri in [*numbered, *(each for each in used if isinstance(each, str))]:
            await server.register_namespace(uri)
        return await server.get_namespace_array()

    async def _secure(self, server: Any) -> None:
        if (own := self._credentials) is None:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            return

        async def only_the_peer(certificate: Any, _: Any) -> None:
            if certificate.public_bytes(Encoding.DER) != own.peer:
                raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

        mode = MODES[str(self._settings.security)]
        server.set_security_policy([ua.SecurityPolicyType[f"{self._settings.policy}_{mode.name}"]])
        server.set_certificate_validator(only_the_peer)
        await server.set_application_uri(own.uri)
        await server.load_certificate(own.certificate, "der")
        await server.load_private_key(own.key, None, "der")

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        """asyncua asks this of its user manager."""
        if self._credentials and certificate != self._credentials.peer:
            return None
        given = (username or "", password or "")
        same = [hmac.compare_digest(a.encode(), b.encode()) for a, b in zip(given, self._login or given, strict=True)]
        return User(role=UserRole.User) if all(same) else None

    def listen(self) -> None:
        try:
            self._background.call(self._server.start())
        except OSError:
            raise OSError(f"cannot listen on {self.address}; choose a port that is free, from 1024 up") from None
        self.address = self.address._replace(port=self._server.bserver.port)

    def get(self, tags: Sequence[Tag]) -> list[float]:
        held = [self._server.read_attribute_value(self._nodes[tag]).Value.Value for tag in tags]
        return [math.nan if value is None else float(value) for value in held]

    def put(self, values: Mapping[Tag, float]) -> None:
        self._background.call(self._put(values))

    async def _put(self, values: Mapping[Tag, float]) -> None:
        for tag, value in values.items():
            missing = math.isnan(value) and (tag.is_whole or tag not in self._tags.setpoints)
            status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadNoData if missing else ua.StatusCodes.Good))
            held = ua.DataValue(variant(tag, 0 if missing else value), status, SourceTimestamp=ua.DateTime.now(UTC))
            await self._server.write_attribute_value(self._nodes[tag], held)

    def close(self) -> None:
        self._background.call(self._server.stop())
        self._background.close()
