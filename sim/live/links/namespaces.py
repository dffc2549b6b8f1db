"""OPC UA node ids. A namespace is known by its URI: its index can change when a server restarts (OPC 10000-3)."""

import re
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote

from asyncua import ua

from sim.live.tags import Tag

FIXED = 2  # the first indexes, which are always OPC UA's own namespace and the server's

_BY_URI = re.compile(r"nsu=([^;]+);([isgb]=.*)")


class Node(NamedTuple):
    namespace: str | int  # its URI, or its index
    identifier: str  # such as "s=Level"

    @classmethod
    def of(cls, tag: Tag) -> "Node":
        by_uri = _BY_URI.fullmatch(tag.at)
        try:
            node = ua.NodeId.from_string(by_uri[2] if by_uri else tag.at)
        except ua.UaError:
            node = None
        if node is None or isinstance(node, ua.ExpandedNodeId):
            raise ValueError(f'{tag} is not a node id; write one such as "ns=2;s=Level" or "nsu=urn:kiln;i=1001"')
        identifier = node.to_string().removeprefix(f"ns={node.NamespaceIndex};")
        return cls(unquote(by_uri[1]) if by_uri else node.NamespaceIndex, identifier)

    def by_uri(self, namespaces: Sequence[str]) -> "Node":
        """With the URI that a server's table gives its index, if the table tells it apart."""
        if isinstance(self.namespace, str) or not FIXED <= self.namespace < len(namespaces):
            return self
        uri = namespaces[self.namespace]
        return self._replace(namespace=uri) if uri and namespaces.count(uri) == 1 else self

    def is_in(self, namespaces: Sequence[str]) -> bool:
        return isinstance(self.namespace, int) or self.namespace in namespaces

    def node_id(self, namespaces: Sequence[str]) -> ua.NodeId:
        index = namespaces.index(self.namespace) if isinstance(self.namespace, str) else self.namespace
        return ua.NodeId.from_string(f"ns={index};{self.identifier}")

    def __str__(self) -> str:
        return f"{'nsu' if isinstance(self.namespace, str) else 'ns'}={self.namespace};{self.identifier}"
