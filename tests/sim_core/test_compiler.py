import os
import subprocess
import sys

KERNEL = """
import logging
from part import factor
from sim_core.kernels.jit import kernel

logging.basicConfig(level=logging.INFO)

@kernel
def scaled(x):
    return x * factor()

print(scaled(1))
"""
PART = "from sim_core.kernels.machine import helper\n\n@helper\ndef factor():\n    return {}\n"


def test_a_kernel_is_compiled_again_when_a_helper_in_another_file_changes_and_says_so(tmp_path):
    (tmp_path / "main.py").write_text(KERNEL)

    def run(factor):
        (tmp_path / "part.py").write_text(PART.format(factor))
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run([sys.executable, tmp_path / "main.py"], capture_output=True, text=True, env=environment)
        return done.stdout.strip(), "Compiling" in done.stderr

    assert [run(2), run(2), run(3)] == [("2", True), ("2", False), ("3", True)]
