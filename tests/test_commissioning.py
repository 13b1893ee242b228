"""Follows docs/commissioning.md: its sketch on a simulated Uno, and its commands on a step test."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.boards import ATMEGA, STRICT
from tests.helpers import ROOT

PAGE = (ROOT / "docs/commissioning.md").read_text()
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
CORE = "wiring.c wiring_analog.c wiring_digital.c hooks.c abi.cpp Print.cpp Stream.cpp"
CORE += " HardwareSerial.cpp HardwareSerial0.cpp"
UNO = "-mmcu=atmega328p -DF_CPU=16000000L -Os -ffunction-sections -fdata-sections"
UNO += f" -I{ARDUINO}/cores/arduino -I{ARDUINO}/variants/standard"

# In place of the core's, which never ends.
MAIN = """
#include <avr/sleep.h>
int main() { init(); setup(); loop(); Serial.flush(); cli(); sleep_mode(); }
"""


def block(language):
    return re.search(f"```{language}\n(.*?)```", PAGE, re.S)[1]


def run_sketch():
    """The lines that it prints in its first sample."""
    Path("sketch.cpp").write_text(block("cpp") + MAIN)
    flags = [*UNO.split(), "-std=gnu++11", *STRICT, "-Wl,--gc-sections"]
    subprocess.run(["avr-gcc", *flags, "sketch.cpp", *Path().glob("*.o"), "-lm"], check=True)
    command = [*ATMEGA.simulator.split(), "a.out"]
    printed = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=60)
    return re.findall(r"(?<=32m)[\w.]+,[\w.]+,\w+(?:\.\d+)?", printed)


@pytest.mark.skipif(
    bool(ATMEGA.missing()) or not ARDUINO.exists(),
    reason="needs avr-gcc, simavr and Debian's arduino-core-avr; .ci/run installs them",
)
def test_the_sketch_runs_before_and_after_the_commands(cli):
    sources = [ARDUINO / "cores/arduino" / name for name in CORE.split()]
    subprocess.run(["avr-gcc", *UNO.split(), "-std=gnu++11", "-w", "-c", *sources], check=True)
    header, first_row = run_sketch()
    assert first_row == "0.000,nan,0.00"  # no sensor is connected

    t = np.arange(600.0)
    late = (t - 24).clip(min=0)
    rise = 1 - (120 * np.exp(-late / 120) - 15 * np.exp(-late / 15)) / 105
    y = 21 + 30 * rise + 0.1 * np.random.default_rng(0).normal(size=len(t))
    rows = np.c_[t, np.round(y * 2.048) / 2.048, 40 * (t >= 20)]
    np.savetxt("heater.csv", rows, "%.2f", ",", header=header, comments="")
    for line in block("sh").replace("\\\n", "").splitlines():
        _, _, module, *arguments = shlex.split(line)
        shown = cli(module.removeprefix("torchlqr."), *arguments)
        assert not shown.failed, shown.err
    assert "less than the noise" in shown.err

    without = Path("a.out").stat().st_size
    shutil.copy("outputs/heater/export/controller.h", ".")
    assert "#define CONTROLLER_DT 1.0f" in Path("controller.h").read_text()
    assert run_sketch() == [header, first_row]
    assert Path("a.out").stat().st_size > without
