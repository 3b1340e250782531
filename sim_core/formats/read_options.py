"""The options that settle what a detector file leaves open. Light to import, for the command line's sake."""

import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from sim_core.errors import InputError
from sim_core.record import Record


class OpenQuestionError(InputError):
    """The file leaves an option open. With the answer in `trial`, reading can go on to find the next question."""

    def __init__(self, message: str, trial: dict[str, object]) -> None:
        super().__init__(message)
        self.trial = trial


def refusal(message: str, trial: dict[str, object]) -> InputError:
    return OpenQuestionError(message, trial) if trial else InputError(message)


class ReadOptions(Record):
    """How to read a detector file. A file that needs one of these is refused with its name."""

    encoding: str | None = Field(None, description="Code page of a file that is not Unicode, such as cp1252.")
    sheet: str | None = Field(None, description="The workbook sheet to read.")
    decimal: Literal["point", "comma"] | None = Field(None, description="The decimal mark.")
    header: str | None = Field(None, description="Column names for a file that has none, such as time,detector,,count.")
    wide: bool = Field(False, description="Every column besides the time is a detector.")
    columns: str | None = Field(None, description="The detectors' columns in a wide table, such as A7,A8 or *Z.")
    skip_columns: str | None = Field(None, description="Columns to leave out, such as Number,*B.")
    date_column: str | None = Field(None, description="The column of dates, if apart from the times.")
    time_column: str | None = Field(None, description="The column of times.")
    detector_column: str | None = Field(None, description="The column of detector names; a+b joins two.")
    lane_column: str | None = Field(None, description="The column of lanes or classes, whose rows are summed.")
    count_column: str | None = Field(None, description="The column of counts or rates; a+b sums two.")
    speed_column: str | None = Field(None, description="The column of speeds; a+b if the counts are a+b.")
    quality_column: str | None = Field(None, description="The column that flags wrong rows; a+b uses two.")
    good: str | None = Field(None, description="The flags of sound rows, such as 0,OK. Other rows are missing.")
    detector: str | None = Field(None, description="The detector's name, in a file that does not give it.")
    date: datetime.date | None = Field(None, description="The day of a file without dates, as YYYY-MM-DD.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(None, description="How to read 01/02/03.")
    time_unit: Literal["s", "min", "h", "hhmm"] | None = Field(
        None, description="The unit of times that are bare numbers."
    )
    timezone: str | None = Field(None, description="The zone of the file's clock, such as Europe/Berlin.")
    stamp: Literal["start", "end", "within"] | None = Field(
        None, description="Where in its interval a row's time lies."
    )
    interval_s: float | None = Field(None, ge=1, le=86400, description="The seconds that a row covers.")
    count_unit: Literal["vehicles", "vph", "cumulative"] | None = Field(
        None, description="Vehicles in the interval, a rate per hour, or a running total."
    )
    speed_unit: Literal["kmh", "mph", "mps", "ignore"] | None = Field(
        None, description="The unit of the speeds, or ignore to leave them out."
    )
    missing: float | None = Field(None, description="A number that stands for no data, such as 9999.")
    repeats: Literal["sum", "last"] | None = Field(
        None, description="What to do with rows that share a detector and a time."
    )
    keep_imputed: bool = Field(False, description="Keep values that the agency filled in or flagged.")

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            # Codecs such as punycode and unicode_escape are not character sets, and fail one of these.
            if name is None or b"\\x41\0\0\0\0".decode(name, "replace")[0] != "A":
                return name
        except (LookupError, ValueError, IndexError):
            pass
        raise ValueError(f"{name!r} is not a known encoding; try cp1252, cp1250 or shift_jis")

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a known time zone; write it like America/Denver") from None


def flag(option: str) -> str:
    """The command-line spelling of an option."""
    return "--" + option.replace("_", "-")


def setting(option: str, value: str) -> str:
    """Advice that names an option both as a key and as a flag."""
    return f"set {option} ({flag(option)}) to {value}"
