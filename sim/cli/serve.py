"""`ccast serve`: offer a scenario's simulated plant over OPC UA or Modbus."""

import threading
from typing import Annotated

import typer

from sim.cli.comparison_output import Source
from sim.cli.progress import stage
from sim.cli.replay_output import say
from sim.cli.shell import command_line


def serve(
    scenario: Source,
    url: Annotated[
        str, typer.Option("--url", metavar="URL", help="opc.tcp://host:port or modbus://host:port. Port 0 takes any.")
    ] = "opc.tcp://127.0.0.1:4840",
    speed: Annotated[float, typer.Option(help="Times faster than the plant's own clock.")] = 1.0,
) -> None:
    """Serve a simulated plant under its PID, to rehearse `ccast run` on. Ctrl-C stops it."""
    with stage("Loading"):
        from sim.live.servers.serving import serving
        from sim.live.tag_list import tags_of
        from sim.scenarios.reading import load_scenario

    loaded = load_scenario(scenario)
    with serving(loaded, url, speed, threading.Event()) as (plc, server):
        say(f"Serving {loaded.name} at {server.address}")
        for tag in tags_of(loaded, server.address.scheme):
            say(f"  {tag.key:<14} {tag.at}  {tag.type or ''}")
        if not server.address.is_loopback:
            say("Warning: this is not the loopback, so other machines can reach the plant and write to it.")
        faster = ["--speed", f"{speed:g}"] if speed != 1 else []
        command = command_line("run", scenario, "--url", server.address, "--mode", "test", *faster)
        say(f"Next, in another terminal: {command}")
        plc.run(say)
