"""`steadycast replay`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from steadycast.cli.trace import FormatOption, UnitOption


def _option(
    panel: str, text: str, *names: str, metavar: str | None = None, default: str | bool = True
) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=default, rich_help_panel=panel)


def command(
    traces: Annotated[
        list[Path] | None,
        _option("Data", "A trace file or a folder of them. Repeats.", metavar="PATH", default="made-up"),
    ] = None,
    videos: Annotated[
        list[Path] | None,
        _option("Data", "A title, a table, or a folder of them. Repeats.", metavar="PATH", default="made-up"),
    ] = None,
    trace_format: FormatOption = None,
    unit: UnitOption = None,
    min_segments: Annotated[
        int, _option("Data", "Leave shorter titles out of a folder that has longer ones.", metavar="N")
    ] = 30,
    viewers: Annotated[
        int | None, _option("Scenario", "Viewers in each run.", metavar="N", default="8, or the topology's")
    ] = None,
    link: Annotated[
        Literal["cell", "shared", "separate", "mixed"],
        _option(
            "Scenario",
            "cell: own traces, shared time. shared: one trace. separate: own links. mixed: see --topology.",
        ),
    ] = "cell",
    topology: Annotated[
        str | None,
        _option(
            "Scenario",
            "Viewers on each link of --link mixed, as 4,3,1,1. A link's trace is multiplied by its number.",
            metavar="N,N",
            default="half, a quarter, the rest alone",
        ),
    ] = None,
    scale: Annotated[
        float | None,
        _option(
            "Scenario", "Multiplies every trace.", metavar="X", default="--viewers; 1 if separate or mixed"
        ),
    ] = None,
    runs: Annotated[
        int | None, _option("Scenario", "Runs of each policy.", metavar="R", default="25; 1 if live")
    ] = None,
    duration: Annotated[float, _option("Scenario", "Length of a run.", metavar="S")] = 400,
    seed: Annotated[int, _option("Scenario", "The same seed gives the same result.", metavar="K")] = 0,
    buffer: Annotated[float, _option("Scenario", "Most that a player buffers.", metavar="S")] = 30,
    rtt: Annotated[float, _option("Scenario", "Round-trip time, in seconds.", metavar="S")] = 0.08,
    rtt_spread: Annotated[
        float, _option("Scenario", "Each viewer's round trip is within this share of --rtt.", metavar="X")
    ] = 0,
    payload: Annotated[float, _option("Scenario", "Share of a trace's rate that is video.", metavar="X")] = 1,
    cross_traffic: Annotated[
        float, _option("Scenario", "Mean share of the link that other traffic takes.", metavar="X")
    ] = 0,
    arrive_within: Annotated[float, _option("Scenario", "Viewers arrive over this long.", metavar="S")] = 20,
    stay: Annotated[
        float | None,
        _option("Scenario", "Mean time until a viewer leaves.", metavar="S", default="to the end"),
    ] = None,
    cmcd: Annotated[bool, _option("Scenario", "Whether players report their buffers to the proxy.")] = True,
    from_start: Annotated[
        bool, _option("Scenario", "Start traces and titles at their beginning.", "--from-start")
    ] = False,
    segments: Annotated[
        int | None, _option("Scenario", "Stop each viewer after this many.", metavar="N", default="loop")
    ] = None,
    policy: Annotated[
        list[str] | None,
        _option(
            "Policies",
            "avr, avr-paper, avr-solo, throughput, bba, bola, dynamic, robustmpc, robustmpc-vmaf, optimum, "
            "or module:Class for your own.",
            metavar="A,B",
            default="avr and the baselines",
        ),
    ] = None,
    knowledge: Annotated[
        Literal["exact", "measured", "prior"], _option("Policies", "What the proxy knows of quality.")
    ] = "exact",
    groups: Annotated[
        Literal["known", "auto", "one"],
        _option("Policies", "The proxy is told who shares a link, finds out, or takes all to share one."),
    ] = "known",
    settings: Annotated[
        list[str] | None,
        _option(
            "Policies", "A control setting of the proxy, as beta=2. Repeats.", "--set", metavar="KEY=VALUE"
        ),
    ] = None,
    bba_reservoir: Annotated[
        float | None, _option("Policies", "BBA's reservoir.", metavar="S", default="scales with --buffer")
    ] = None,
    bba_cushion: Annotated[
        float | None, _option("Policies", "BBA's cushion.", metavar="S", default="scales with --buffer")
    ] = None,
    first_rung: Annotated[
        int | None,
        _option("Policies", "The baselines' first rung, from 0.", metavar="N", default="their own"),
    ] = None,
    as_json: Annotated[bool, _option("Output", "Print JSON, not tables.", "--json")] = False,
    csv: Annotated[Path | None, _option("Output", "Write a row for each segment.", metavar="FILE")] = None,
    html: Annotated[Path | None, _option("Output", "Write a report with charts.", metavar="FILE")] = None,
    jobs: Annotated[int | None, _option("Output", "Processes.", metavar="N", default="one a core")] = None,
    live: Annotated[
        bool, _option("Live", "Play in real time, over real TCP, through the real proxy.", "--live")
    ] = False,
    player: Annotated[
        Literal["builtin", "dashjs", "shaka"],
        _option("Live", "A real player's own algorithm is the policy of the same name."),
    ] = "builtin",
    shaper: Annotated[
        Literal["user", "tc", "packet"],
        _option("Live", "Shape links in user space, by tc, or packet by packet. The last two need root."),
    ] = "user",
    congestion: Annotated[
        Literal["cubic", "bbr"], _option("Packet path", "The servers' congestion control.")
    ] = "cubic",
    loss: Annotated[float, _option("Packet path", "Share of packets lost: 0.005 is 0.5%.", metavar="X")] = 0,
    bulk: Annotated[int, _option("Packet path", "Endless downloads on each link.", metavar="N")] = 0,
    queue: Annotated[float, _option("Packet path", "A queue's depth at its mean rate.", metavar="S")] = 0.1,
    one_prefix: Annotated[
        bool, _option("Packet path", "Put all viewers in one /24, as a carrier's NAT does.", "--one-prefix")
    ] = False,
    admin: Annotated[
        str | None, _option("Live", "The proxy's metrics.", metavar="HOST:PORT", default="a free port")
    ] = None,
    at_once: Annotated[
        int | None, _option("Live", "Runs side by side.", metavar="N", default="what two cores carry")
    ] = None,
) -> None:
    """Replay bandwidth traces, and compare the proxy with client-side algorithms."""
    from steadycast.cli import replaying
    from steadycast.cli.libraries import require
    from steadycast.errors import SteadycastError
    from steadycast.replay import Scenario
    from steadycast.testbed.network import Conditions

    require("scipy", "replay")
    if html:
        require("matplotlib", "--html")
    if not live and (player, shaper, admin, at_once) != ("builtin", "user", None, None):
        raise SteadycastError("--player, --shaper, --admin and --at-once need --live")
    conditions = Conditions(congestion=congestion, loss=loss, bulk=bulk, queue_s=queue, one_prefix=one_prefix)
    if shaper != "packet" and conditions != Conditions():
        raise SteadycastError(
            "--congestion, --loss, --bulk, --queue and --one-prefix need --live --shaper packet"
        )
    sizes = replaying.link_sizes(topology)
    for option, count in (("--jobs", jobs), ("--at-once", at_once)):
        if count is not None and count < 1:
            raise SteadycastError(f"{option} must be at least 1, not {count}")
    replaying.check_writable(csv, html)
    control = replaying.control_settings(settings or [])
    policies = replaying.policies(policy or [], control, player, bba_reservoir, bba_cushion)
    scenario = Scenario(
        traces=replaying.load_traces(traces, trace_format, unit),
        titles=replaying.load_titles(videos, min_segments),
        viewers=sum(sizes or [8]) if viewers is None else viewers,
        topology=sizes,
        groups=groups,
        rtt_spread=rtt_spread,
        link=link,
        scale=scale,
        runs=(1 if live else 25) if runs is None else runs,
        seed=seed,
        duration_s=duration,
        buffer_s=buffer,
        rtt_s=rtt,
        payload=payload,
        cross_traffic=cross_traffic,
        arrive_within_s=arrive_within,
        stay_s=stay,
        cmcd=cmcd,
        knowledge=knowledge,
        random_offsets=not from_start,
        segments=segments,
        first_rung=first_rung,
    )
    replaying.say_notes(scenario)
    if live:
        results = replaying.play_live(scenario, policies, player, shaper, conditions, admin, at_once)
    else:
        results = replaying.simulate(scenario, policies, control, jobs)
    replaying.publish(results, as_json, csv, html)
