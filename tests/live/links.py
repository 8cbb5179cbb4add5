"""The kernel's link, for tests: it is skipped where namespaces are not allowed."""

import contextlib

from steadycast.testbed.kernel_link import kernel_link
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
