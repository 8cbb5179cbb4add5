"""Just enough of a player for the kept titles."""

from urllib.parse import urljoin

from lxml import etree

from tests.released.outside import RUNGS, SEGMENTS, eventually


async def addresses(proxy, mpd_path):
    """For each Representation shown, by id: `[path, Range]` of its init segment and then of its media."""
    _, mpd = await proxy.get(mpd_path)
    found = {}
    for rung in etree.fromstring(mpd).iter("{*}Representation"):
        levels, base = [rung, *rung.iterancestors()], proxy.url + mpd_path
        for level in reversed(levels):
            base = urljoin(base, level.findtext("{*}BaseURL") or "")
        templates = [one for level in reversed(levels) for one in level.findall("{*}SegmentTemplate")]
        parts = _templated(templates, rung.get("id")) if templates else _ranged(rung.find("{*}SegmentBase"))
        found[rung.get("id")] = [[urljoin(base, name).removeprefix(proxy.url), span] for name, span in parts]
    return found


def _templated(templates, rung_id):
    said = {name: value for template in templates for name, value in template.items()}
    times, time = [], 0
    for entry in (entry for template in templates for entry in template.iter("{*}S")):
        time = int(entry.get("t", time))
        for _ in range(int(entry.get("r", 0)) + 1):
            times.append(time)
            time += int(entry.get("d"))
    names = [said["initialization"]]
    for at in range(SEGMENTS):
        name = said["media"].replace("$Number$", str(int(said.get("startNumber", 1)) + at))
        names.append(name.replace("$Time$", str(times[at])) if times else name)
    return [(name.replace("$RepresentationID$", rung_id), None) for name in names]


def _ranged(segment_base):
    media_start = int(segment_base.get("indexRange").partition("-")[2]) + 1
    return [
        ("", "bytes=" + segment_base.find("{*}Initialization").get("range")),
        ("", f"bytes={media_start}-"),
    ]


async def fetch(proxy, address):
    path, span = address
    return await proxy.get(path, **({"Range": span} if span else {}))


async def believed_quality(proxy, title):
    """The VMAF that the proxy gives each segment, by rung. An observed viewer is scored on what it takes."""
    believed = {}
    for rung in RUNGS:
        name = f"{title}-{rung}"
        shown = await addresses(proxy, f"/{title}/manifest.mpd?steer=observe&viewer={name}")
        believed[rung] = []
        for count, address in enumerate(shown[rung][1:], 1):
            await fetch(proxy, address)
            believed[rung].append(round((await viewer_after(proxy, name, count))["quality"], 2))
    return believed


async def viewer_after(proxy, name, segments):
    async def look():
        viewers = (await proxy.api(f"/api/viewers?search={name}"))["viewers"]
        return next((viewer for viewer in viewers if viewer["segments"] >= segments), None)

    return await eventually(look, f"segment {segments} of {name} to be counted")


async def curves_from(proxy, title, source):
    """Opens the title, and waits until its curves have this source. Measuring looks only past the viewer."""
    count = SEGMENTS - (source == "measured")
    await fetch(proxy, (await addresses(proxy, f"/{title}/manifest.mpd?steer=observe"))["0"][1])

    async def look():
        titles = (await proxy.api(f"/api/titles?search={title}"))["titles"]
        return any(one["curves"][source] >= count for one in titles)

    await eventually(look, f"{title} to have its curves from: {source}")
