"""Titles and viewers come and go, live and on demand, in DASH and HLS, while the proxy measures them.

The origin and the viewers misbehave, workers are killed, and the settings are reloaded. It exits 1 on a wrong
byte, on a failure that nothing excuses, or on growth after the warm-up. All on loopback, and Linux only.
"""

import argparse
import asyncio
import itertools
import random
import sys
import tempfile
import time
from pathlib import Path

import aiohttp

from benchmarks.soak_media import Media, Title
from benchmarks.soak_operator import operated
from benchmarks.soak_origin import MANIFESTS, Origin
from benchmarks.soak_readings import ALLOWED, Reading, growth
from benchmarks.soak_viewers import Theatre, Viewer
from steadycast.testbed.origin import serve_app

NEW_TITLE_EVERY_S, TITLES_ON_SHOW = 6, 6
READINGS, LONGEST_BETWEEN_READINGS_S = 40, 10
UPSETS, LONGEST_BETWEEN_UPSETS_S = 6, 60  # each is a reload, and every other one kills a worker too
# What a title may leave in the `playing` folder: its manifest and a note, or its playlists.
PLAYING_FILES = {"DASH": 2, "HLS fMP4": 5, "HLS TS": 4}
OVERTIME_S = 300


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=2)
    parser.add_argument("--viewers", type=int, default=32, help="at once")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--measure-cores", type=float, default=0.25)
    parser.add_argument("--formats", nargs="+", choices=MANIFESTS, default=list(MANIFESTS))
    parser.add_argument("--tls", action="store_true", help="serve HTTPS, with a new certificate each reload")
    parser.add_argument("--plant", choices=["byte", "leak"], help="a fault, to see that the checks can fail")
    parser.add_argument("--out", type=Path, default=Path("build/soak"), help="for readings.csv and proxy.log")
    options = parser.parse_args()
    if options.minutes < 0.5 or options.viewers < 1 or options.workers < 1:
        parser.error("it takes at least half a minute, one viewer and one worker")
    return options


def title_of(serial):
    return Title(serial, live=serial % 2 == 1, rough=serial % 3 == 2, large=serial % 7 == 4)


async def seat(theatre, at, seeds, formats):
    """The first few each watch one title for the whole run. In the others, viewer follows viewer."""
    chance, began_s = random.Random(at), time.monotonic()
    await asyncio.sleep(chance.uniform(0, 4))
    for seed in seeds:
        if at < 2 * len(formats):
            await Viewer(theatre, seed, title_of(at % 2), formats[at // 2], faithful=True).watch(10**9)
        else:
            newest = 2 + int((time.monotonic() - began_s) / NEW_TITLE_EVERY_S)
            title = title_of(newest + chance.randrange(TITLES_ON_SHOW))
            await Viewer(theatre, seed, title, chance.choice(formats)).watch(chance.randint(1, 20))


async def upset(operator, theatre, options):
    every_s = min(60 * options.minutes / UPSETS, LONGEST_BETWEEN_UPSETS_S)
    for turn in itertools.count():
        await asyncio.sleep(every_s / 2)
        if turn % 2 and options.workers > 1:
            await operator.kill_a_worker(theatre)
        await asyncio.sleep(every_s / 2)
        await operator.reload(theatre.complain)


async def take_readings(operator, theatre, options):
    length_s, began_s, readings = 60 * options.minutes, time.monotonic(), []
    with (options.out / "readings.csv").open("w", buffering=1) as file:
        print(*Reading._fields, sep=",", file=file)
        while not readings or readings[-1].time_s < length_s:
            await asyncio.sleep(min(length_s / READINGS, LONGEST_BETWEEN_READINGS_S))
            try:
                readings.append(await operator.reading(time.monotonic() - began_s, theatre))
            except (aiohttp.ClientError, TimeoutError) as error:
                theatre.complain("operations", f"the admin port failed: {error!r}")
                continue
            print(*(round(value, 2) for value in readings[-1]), sep=",", file=file)
            (options.out / "proxy.log").write_text(operator.proxy.log())
    return readings


async def play(operator, theatre, options):
    seeds = itertools.count()
    async with asyncio.TaskGroup() as group:
        work = [seat(theatre, at, seeds, options.formats) for at in range(options.viewers)]
        tasks = [group.create_task(one) for one in (*work, upset(operator, theatre, options))]
        readings = await take_readings(operator, theatre, options)
        for task in tasks:
            task.cancel()
    return readings


def flatness(readings):
    print(
        "\n| After the warm-up | First third | Last third | Allowed | Trend an hour |\n|---|---|---|---|---|"
    )
    grown = {name: growth(readings, name) for name in ALLOWED}
    for name, one in grown.items():
        print(f"| {name} | {one.early:.1f} | {one.late:.1f} | {one.allowed:.1f} | {one.per_hour:+.1f} |")
    return {f"flat {name}": one.late <= one.allowed for name, one in grown.items()}


def by_cause(metrics, name):
    return {one.labels["cause"]: int(one.value) for one in metrics.samples if one.name == name and one.value}


async def soak(options, folder):
    media = Media()
    origin = Origin(media, plants_bytes=options.plant == "byte")
    async with serve_app(origin.app()) as address, operated(address.url, folder, options) as operator:
        proxy, own_cpu_s = operator.proxy, time.process_time()
        theatre = Theatre(f"http{'s' * options.tls}://{proxy.address}", media)
        try:
            readings = await play(operator, theatre, options)
            own_cpu_s, metrics = time.process_time() - own_cpu_s, await proxy.metrics()
            is_quiet = await operator.has_no_connection_left(origin.asked_s)
            has_stopped = await operator.stops_cleanly()
        finally:
            (options.out / "proxy.log").write_text(log := proxy.log())
    counts, last, fallbacks = theatre.counts, readings[-1], by_cause(metrics, "steadycast_fallbacks_total")
    most_playing = sum(PLAYING_FILES[form] for _, form in theatre.watched)
    kinds = list(itertools.product(options.formats, (False, True)))
    facts = {
        "Viewers' outcomes": counts,
        "Changes of rung": {f"{form}{' live' * live}": theatre.switches[form, live] for form, live in kinds},
        "The origin's faults": origin.faults,
        "The viewers' faults": theatre.misdeeds,
        "The operator's": operator.done,
        "The playing folder": {"files": last.playing_files, "allowed": most_playing},
        "Fallbacks": fallbacks,
        "Not measured": by_cause(metrics, "steadycast_measure_failures_total"),
    }
    print(f"\n{last.time_s / 60:.1f} minutes. {last.measured:.0f} segments were measured.")
    print(f"Cores: {last.cpu_s / last.time_s:.2f} in lasting processes, {own_cpu_s / last.time_s:.2f} here.")
    for name, table in facts.items():
        print(f"{name}: {', '.join(f'{key} {value:,}' for key, value in sorted(table.items())) or 'none'}")
    return {
        "no wrong byte": counts["right"] > 0 and not counts["wrong"],
        "no failure without a cause": not counts["failed"],
        "every kind of stream was switched": all(theatre.switches[kind] for kind in kinds),
        "measuring went on to the end": last.measured > readings[len(readings) * 2 // 3].measured,
        "reloads, new workers, counters and the access log are right": not counts["operations"],
        "no internal error": "Traceback" not in log
        and not {"internal_error", "controller_error"} & {*fallbacks},
        "the playing folder grows only with titles": last.playing_files <= most_playing,
        "every connection closed": is_quiet,
        "it stopped cleanly": has_stopped,
        **flatness(readings),
    }


def main():
    options = parse_options()
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="soak-") as folder:
        bounded = asyncio.wait_for(soak(options, Path(folder)), 60 * options.minutes + OVERTIME_S)
        checks = asyncio.run(bounded)
    print("", *(f"{name}: {'yes' if holds else 'NO'}" for name, holds in checks.items()), sep="\n")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
