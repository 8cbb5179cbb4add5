"""The links that need root, for tests: they are skipped where namespaces are not allowed."""

import contextlib

from steadycast.testbed.kernel_link import kernel_link
from steadycast.testbed.packet_path import packet_path
from steadycast.testbed.site import NoNamespaceError
from tests import needs


@contextlib.asynccontextmanager
async def tc_link(kind, rates, **options):
    async with contextlib.AsyncExitStack() as stack:
        try:
            link = await stack.enter_async_context(kernel_link(kind, rates, **options))
        except NoNamespaceError as error:
            needs.missing(f"a network namespace ({error})")
        yield link


@contextlib.asynccontextmanager
async def tun_path(network, limit_s=60, **options):
    async with contextlib.AsyncExitStack() as stack:
        try:
            path = await stack.enter_async_context(packet_path(network, limit_s=limit_s, **options))
        except NoNamespaceError as error:
            needs.missing(f"a packet path ({error})")
        yield path
