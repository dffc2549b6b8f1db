"""`ccast report`: the page of a live run that is still going, or was killed."""

from sim.cli.comparison_output import Source
from sim.cli.fit import Equations
from sim.cli.progress import stage
from sim.cli.replay_output import say
from sim.cli.run import FOLDER, Out


def report(scenario: Source, out: Out = FOLDER, equations: Equations = None) -> None:
    """Write the HTML report of the journal that `ccast run` keeps."""
    with stage("Loading"):
        from sim.live.records.report import write_live_report
        from sim.scenarios.reading import load_scenario

    say(f"Wrote {write_live_report(load_scenario(scenario, equations=equations), out)}")
