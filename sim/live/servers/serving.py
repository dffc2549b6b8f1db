"""Put a scenario's plant, its PLC and a server together."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager

from sim.live.links.address import Address
from sim.live.pacing import Pacer, stop_on_signals
from sim.live.servers.base import Server, make_server
from sim.live.servers.plc import PLC, base_pid
from sim.live.tag_list import tags_of
from sim.loop import Rig
from sim.scenarios.scenario import Scenario


@contextmanager
def serving(scenario: Scenario, url: str, speed: float, stop: threading.Event) -> Iterator[tuple[PLC, Server]]:
    """The server listens only once every tag has its value. The plant stands still until `PLC.run`.

    From then on a signal sets `stop`. Before, it interrupts, since tuning the PID can take minutes.
    """
    address = Address.of(url)
    pace = Pacer(scenario, speed, stop)
    tags = tags_of(scenario, address.scheme)
    with closing(make_server(address, scenario.live, tags)) as server:
        pid = base_pid(scenario)
        with Rig(scenario, commission=False) as rig, stop_on_signals(stop):
            plc = PLC(rig, pid, server, tags, pace)
            server.listen()
            yield plc, server
