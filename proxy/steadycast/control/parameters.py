"""The `[control]` table of the settings file."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Policy = Literal["avr", "avr-paper", "avr-solo"]


class UtilitySettings(BaseModel):
    """The paper's U^R and U^V, for all viewers or for one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    fairness: float = Field(
        default=0.0,
        ge=0,
        le=8,
        description="α of the α-fair U^R. 0 maximises the sum of qualities; more favours the worst off.",
    )
    weight: float = Field(
        default=1.0, ge=0.01, le=100, description="Priority: multiplies the viewer's whole utility."
    )
    beta: float = Field(
        default=1.0, ge=0.001, le=1000, description="β in U^V = β(v + δ)^α: how much steadiness matters."
    )
    delta: float = Field(default=1.0, ge=0, le=1e4, description="δ in U^V, in VMAF points squared.")
    alpha: float = Field(
        default=0.5,
        ge=0.5,
        le=1,
        description="α in U^V. 0.5 penalises the standard deviation of quality, and 1 its variance.",
    )

    @model_validator(mode="after")
    def _slope_is_finite(self) -> Self:
        if self.delta < 1e-6 and self.alpha < 1:
            raise ValueError("delta must be at least 1e-6 unless alpha is 1")
        return self


class ControlSettings(UtilitySettings):
    """How rungs are chosen."""

    policy: Policy = Field(
        default="avr",
        description="avr: joint choice fitted to real players. avr-paper: the algorithm as printed. "
        "avr-solo: avr for each viewer alone.",
    )
    r_min: float = Field(
        default=0.0, ge=0, le=100, description="Least VMAF to send, while the link and the buffer allow it."
    )
    reserved_share: float = Field(
        default=0.0, ge=0, lt=1, description="f: the share of each link's time to leave for other traffic."
    )
    max_hold_s: float = Field(
        default=4.0,
        ge=0,
        le=4,
        description="Longest that a switched segment may wait for viewers with emptier buffers. "
        "With 0 none is held, but hinted players are still paced.",
    )
    initial_bps: float = Field(
        default=2e6,
        ge=1e3,
        le=1e11,
        description="Rate assumed for a link until it has been measured. "
        "A first segment is declared at half of it at most.",
    )
    streams_per_client: int = Field(
        default=4, ge=1, description="Streams from one address beyond this many share that many's priority."
    )
    idle_s: float = Field(default=60.0, gt=0, description="A viewer is forgotten after this long unheard.")
