import typer
from typer.testing import CliRunner

from adhocsim.commands.measurements import measurements
from sim_core.errors import InputError
from sim_core.formats.read_options import ReadOptions, flag

app = typer.Typer()
app.command()(measurements)


def test_prints_the_plain_layout_and_keeps_notes_apart(tmp_path):
    path = tmp_path / "export.csv"
    path.write_text("Time;Site;Flow;Speed\n07:00;=A1;120;50\n07:05;=A1;;\n")
    flags = ["--date", "2024-02-13", "--count-unit", "vph", "--speed-unit", "mph"]
    result = CliRunner().invoke(app, [str(path), *flags])
    assert result.stdout.splitlines() == [
        "time,detector,count,speed_kmh",
        "2024-02-13T07:00:00,'=A1,10,80.4672",
        "2024-02-13T07:05:00,'=A1,,",
    ]
    assert result.stderr.startswith("note: Rates per hour")


def test_a_bad_value_names_its_flag():
    for name, value in {"--timezone": "Mars", "--encoding": "rot13", "--interval-s": "nan"}.items():
        error = CliRunner().invoke(app, ["file", name, value]).exception
        assert isinstance(error, InputError) and str(error).startswith(f"{name}: ")


def test_every_option_is_a_flag():
    text = CliRunner().invoke(app, ["--help"], env={"COLUMNS": "200", "TERM": "dumb"}).stdout
    assert [name for name in ReadOptions.model_fields if flag(name) not in text] == []
