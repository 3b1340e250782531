"""What agencies' files mean but do not say. A preset is a way to recognise a layout, and options for it."""

import re
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field

from sim_core.formats.read_options import ReadOptions
from sim_core.formats.tables import key


@dataclass(frozen=True)
class Preset:
    name: str
    options: ReadOptions
    columns: str = ""
    """Names that the header holds, with commas between them."""
    first_row: str = ""
    """For a layout without a header: a pattern for the start of a row whose cells are joined by commas."""
    labelled: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    """Options whose value stands outside the table: the label's key, and a pattern for the value near it."""

    def matches(self, cells: Sequence[str], keys: Set[str]) -> bool:
        if self.first_row:
            return re.match(self.first_row, ",".join(cells)) is not None
        return {key(name) for name in self.columns.split(",")} <= keys


PRESETS = (
    Preset(
        "Caltrans PeMS station data",
        ReadOptions(
            header="time,station,,,,,,,observed,count,,speed_mph",
            date_order="mdy",
        ),
        first_row=r"[\d/-]+[ T][\d:]+,\d[^,]*,\d\d?(\.0)?,\d[^,]*,[NSEW],[^,]*(,[^,]*){6}",
    ),
    Preset(
        "a Caltrans PeMS contour report",
        ReadOptions(count_column="AggFlow", count_unit="vehicles", date_order="mdy"),
        columns="Time,VDS,AggFlow",
        labelled={"date": ("startdate", r"(\d+[/-]\d+[/-]\d+)")},
    ),
    Preset(
        "a Caltrans PeMS report",
        ReadOptions(date_order="mdy", speed_unit="mph"),
        columns="# Lane Points,% Observed",
    ),
    Preset(
        "Berlin Verkehrsdetektion, by lane",
        ReadOptions(
            detector_column="detid_15",
            count_column="q_kfz_det_hr",
            speed_column="v_kfz_det_hr",
            speed_unit="kmh",
            date_order="dmy",
            interval_s=3600,
        ),
        columns="detid_15,q_kfz_det_hr",
    ),
    Preset(
        "Berlin Verkehrsdetektion, by cross-section",
        ReadOptions(
            detector_column="mq_name",
            count_column="q_kfz_mq_hr",
            speed_column="v_kfz_mq_hr",
            speed_unit="kmh",
            date_order="dmy",
            interval_s=3600,
        ),
        columns="mq_name,q_kfz_mq_hr",
    ),
    Preset(
        "a National Highways WebTRIS report",
        ReadOptions(count_unit="vehicles", speed_unit="kmh", stamp="within", interval_s=900, date_order="dmy"),
        columns="Local Date,Local Time,Total Carriageway Flow",
        labelled={"detector": ("sitename", r"(?:.* site at )?((?<=site at )\S+|.+)")},
    ),
    Preset(
        "a National Highways WebTRIS daily report",
        ReadOptions(time_column="Time Period Ending", stamp="within", interval_s=900, date_order="dmy"),
        columns="Report Date,Time Period Ending,Total Volume",
    ),
    Preset(
        "Portland PORTAL loop data",
        ReadOptions(speed_unit="mph", date_order="mdy"),
        columns="detectorid,starttime,volume,speed,occupancy,status",
    ),
    Preset(
        "Paris road counts",
        ReadOptions(stamp="end", interval_s=3600),
        columns="Identifiant arc,Date et heure de comptage,Débit horaire",
    ),
    Preset(
        "Paris road counts",
        ReadOptions(detector_column="iu_ac", time_column="t_1h", stamp="end", interval_s=3600),
        columns="iu_ac,t_1h,q",
    ),
    Preset(
        "DATEX II measured data",
        ReadOptions(
            time_column="measurementTime",
            count_column="vehicleFlowRate",
            count_unit="vph",
            speed_unit="kmh",
            decimal="point",
        ),
        columns="measurementTime,vehicleFlowRate",
    ),
    Preset("Madrid traffic measurements", ReadOptions(count_unit="vph"), columns="intensidad,ocupacion,carga"),
    Preset("an NDW export", ReadOptions(count_unit="vph"), columns="start_meetperiode,gem_intensiteit"),
    Preset("Darmstadt signal detectors", ReadOptions(columns="*Z"), columns="Datum,Uhrzeit,Bezeichnung,Intervall"),
    Preset(
        "SUMO output",
        ReadOptions(count_column="nVehContrib", speed_unit="mps", time_unit="s"),
        columns="begin,end,id,nVehContrib",
    ),
    Preset(
        "SUMO dfrouter flows",
        ReadOptions(count_column="qPKW+qLKW", speed_column="vPKW+vLKW", speed_unit="kmh", time_unit="min"),
        columns="Detector,Time,qPKW,qLKW",
    ),
    Preset(
        "SUMO dfrouter flows",
        ReadOptions(count_column="qPKW", speed_column="vPKW", speed_unit="kmh", time_unit="min"),
        columns="Detector,Time,qPKW",
    ),
)
