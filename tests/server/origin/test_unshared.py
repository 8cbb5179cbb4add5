import asyncio

from tests.server.rig import until

FILE = "/seg-2-1.m4s"


async def test_viewers_wait_for_one_another_only_while_the_answer_can_be_shared(rig):
    body, answer = rig.origin.files[FILE[1:]], asyncio.Event()

    async def late(request):
        await answer.wait()
        return rig.origin.plain(request)

    rig.origin.headers = {"Cache-Control": "no-store"}
    await rig.get(FILE)
    rig.origin.scripts[FILE[1:]] = late
    replies = asyncio.gather(*(rig.get(FILE) for _ in range(3)))
    await until(lambda: len(rig.origin.requests) == 4)
    rig.origin.headers = {"Cache-Control": "no-cache"}
    answer.set()
    assert [reply.body for reply in await replies] == [body] * 3

    answer.clear()
    replies = asyncio.gather(*(rig.get(FILE) for _ in range(3)))
    await until(lambda: len(rig.origin.requests) > 4)
    await asyncio.sleep(0.1)
    answer.set()
    assert [reply.body for reply in await replies] == [body] * 3
    assert len(rig.origin.requests) == 5
