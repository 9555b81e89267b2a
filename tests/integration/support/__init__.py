"""What the integration tests share. Import from here: `from support import wait_for`."""

from .binary import BinaryClient, BinaryReply, Opcode, binary_request
from .clients import Connection, Item, MetaClient, MetaReply, TextClient
from .cluster import Cluster, Pair, wait_equal, wait_paired
from .environment import ROOT, SANITIZER, daemon_path, require, require_program
from .network import Host, Network
from .node import Node
from .process import Process
from .waiting import PATIENCE, in_parallel, wait_for

__all__ = [
    "BinaryClient", "BinaryReply", "Cluster", "Connection", "Host", "Item", "MetaClient",
    "MetaReply", "Network", "Node", "Opcode", "PATIENCE", "Pair", "Process", "ROOT", "SANITIZER",
    "TextClient", "binary_request", "daemon_path", "in_parallel", "require", "require_program",
    "wait_equal", "wait_for", "wait_paired",
]
