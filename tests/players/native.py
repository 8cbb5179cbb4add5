"""Players that are programs. Each gives the time and checksum of every picture that it decoded."""

import asyncio
import contextlib
import re
import tempfile
from subprocess import DEVNULL, PIPE

from tests import needs
from tests.players.studio import FRAMEMD5, Frame, bundled_ffmpeg, read_framemd5

_TIMEOUT_S = 90
_SILENCE_S = 20


async def _until_silent(stream, silence_s):
    out = await stream.read(2**16)
    with contextlib.suppress(TimeoutError):
        while more := await asyncio.wait_for(stream.read(2**16), silence_s):
            out += more
    return out


async def _output(*command, silence_s=None):
    """With `silence_s`, a program that has begun to print and then says nothing for so long is stopped."""
    with tempfile.TemporaryFile() as log:
        process = await asyncio.create_subprocess_exec(*command, stdin=DEVNULL, stdout=PIPE, stderr=log)
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                out = await _until_silent(process.stdout, silence_s)
                if process.stdout.at_eof():
                    await process.wait()
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()
            log.seek(0)
            print(log.read().decode(errors="replace")[-2000:])  # pytest shows it if the test fails
    return out.decode()


async def _ffmpeg(program, url, before=(), after=()):
    """Its exit status says nothing: it is 0 on corrupt video."""
    options = ["-v", "error", "-threads", "1", *before, "-i", url, "-map", "0:v:0", *after]
    return read_framemd5(await _output(program, *options, *FRAMEMD5.split(), "-"))


async def system_ffmpeg(url, before=(), after=()):
    return await _ffmpeg(needs.program("ffmpeg"), url, before, after)


async def new_ffmpeg(url, before=(), after=()):
    return await _ffmpeg(bundled_ffmpeg(), url, before, after)


async def _gstreamer(url, decoder, pad="", silence_s=None):
    sink = "checksumsink hash=md5 sync=false"
    pipeline = f"{decoder} uri={url} name=source source.{pad} ! video/x-raw ! {sink}".split()
    if decoder == "uridecodebin" and ".m3u8" in url:  # hlsdemux makes new pads at each change of variant
        sinks = f"video-sink={sink}", "audio-sink=fakesink sync=false"
        pipeline = ["playbin", f"uri={url}", "flags=video+audio+native-video+native-audio", *sinks]
    out = await _output(needs.program("gst-launch-1.0"), "-q", *pipeline, silence_s=silence_s)
    rows = re.findall(r"^(\d+):(\d+):([\d.]+) (\w{32})$", out, re.MULTILINE)
    return [Frame(3600 * int(h) + 60 * int(m) + float(s), md5) for h, m, s, md5 in rows]


async def gstreamer(url):
    """With dashdemux or hlsdemux, as playbin has it.

    About once in a thousand plays, from any server, it decodes every picture and then never ends.
    """
    return await _gstreamer(url, "uridecodebin", silence_s=_SILENCE_S)


async def gstreamer3(url):
    """With dashdemux2 or hlsdemux2, as playbin3 has it."""
    # Its pads appear before their caps, so an unnamed link might take the audio's.
    return await _gstreamer(url, "uridecodebin3", "video_0")


PLAYERS = {
    "ffmpeg": system_ffmpeg,
    "new-ffmpeg": new_ffmpeg,
    "gstreamer": gstreamer,
    "gstreamer3": gstreamer3,
}
