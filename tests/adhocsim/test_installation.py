import os
import shutil
import subprocess
import sys
import zipfile

import httpx

import adhocsim
from tests.adhocsim.commands import ADHOCSIM, ROOT, running

PACKAGES = ("adhocsim", "clients", "sim_core", "stm_server")


def test_a_wheel_holds_every_file_and_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    wanted = {
        path.relative_to(source).as_posix() for p in PACKAGES for path in (source / p).rglob("*") if path.is_file()
    }
    build = f"import setuptools.build_meta as backend; backend.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert wanted <= set(wheel.namelist())
        wheel.extractall(site)

    where = subprocess.check_output(
        [sys.executable, "-c", "import adhocsim; print(adhocsim.__file__)"], cwd=site, text=True
    )
    assert where.startswith(str(site))
    with running(*ADHOCSIM, "serve", "--port", 0, cwd=site) as server:
        assert "<main" in httpx.get(server.stdout.readline().split()[-1], trust_env=False).text
    subprocess.run([*ADHOCSIM, "run", "toll", "--out", tmp_path / "out"], cwd=site, check=True)


def test_a_missing_extra_gives_the_install_command(tmp_path):
    for module in ("libsumo", "sumo", "mpi4py"):
        (tmp_path / "sitecustomize.py").open("a").write(f"import sys; sys.modules[{module!r}] = None\n")
    for extra, arguments in (("sumo", ["--engine", "sumo"]), ("mpi", ["--engine", "queue", "--parallel"])):
        command = [*ADHOCSIM, "simulate", "steady", "--out", tmp_path, *arguments]
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True)
        assert f"pip install '.[{extra}]'" in done.stderr
        assert "Traceback" not in done.stderr


def test_every_public_name_is_there_and_documented():
    assert all(getattr(adhocsim, name).__doc__ for name in adhocsim.__all__)
