"""The `[measure]` section of the settings."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from steadycast.directories import cache_dir


class MeasureSettings(BaseModel):
    """What background measuring may spend, and where it keeps its results."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    enabled: bool = Field(
        default=True,
        description="Measure quality curves in the background. Tables and the store are read either way.",
    )
    cpu_cores: float = Field(
        default=4.0,
        gt=0,
        le=256,
        description="CPU budget: mean cores in use, and never more than the machine has.",
    )
    origin_mbps: float = Field(
        default=100.0, gt=0, description="Origin-traffic budget: mean Mbit/s fetched for measuring."
    )
    low_priority: bool = Field(
        default=True,
        description="Run ffmpeg only on idle CPU time. Turn it off on a machine that is never idle.",
    )
    store_dir: Path | None = Field(
        default=None,
        description="Folder of the store, which processes may share. Default: ~/.cache/steadycast/quality.",
    )
    store_mb: float = Field(
        default=256.0,
        ge=0,
        description="Size limit of the store in MB; the titles longest unused go first. 0 turns it off.",
    )
    timeout_s: float = Field(default=120.0, gt=0, le=86400, description="Time limit for one ffmpeg process.")
    memory_mb: int = Field(default=3072, ge=64, description="Memory limit for one ffmpeg process, in MB.")
    ffmpeg: str | None = Field(
        default=None,
        description="Path of ffmpeg. Default: the one on PATH if it has libvmaf, else imageio-ffmpeg's.",
    )

    @property
    def store_folder(self) -> Path:
        return self.store_dir.expanduser() if self.store_dir else cache_dir() / "quality"
