import asyncio
import contextlib
import logging

import pytest

from steadycast.quality.background.catalog import Catalog
from steadycast.quality.background.measure_settings import MeasureSettings
from tests.quality.ladders import ffmpeg


@pytest.fixture
def catalog_with(tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr("steadycast.quality.background.catalog.IDLE_POLL_S", 0.01)
    monkeypatch.setattr("steadycast.quality.background.scheduler._LONGEST_BACKOFF_S", 0.05)

    @contextlib.asynccontextmanager
    async def running(**settings):
        defaults = {"store_dir": tmp_path / "store", "low_priority": False, "cpu_cores": 1}
        if settings.get("enabled", True) and "ffmpeg" not in settings:
            defaults["ffmpeg"] = ffmpeg().path
        catalog = Catalog(MeasureSettings(**defaults | settings))
        task = asyncio.create_task(catalog.run())
        try:
            yield catalog
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task

    return running
