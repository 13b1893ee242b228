"""Builds C for an ATmega328P, a Cortex-M4F or this computer, and runs it on a simulator.

A program defines `run()`, and may call `print(value)` with 32 bits and `ticks()`.
"""

import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchlqr.linalg import Array

STRICT = ("-Wall", "-Wextra", "-Wdouble-promotion", "-Werror")

_HOST = r"""
#include <stdio.h>
static inline void print(uint32_t value) { printf("<%08lx>\n", (unsigned long)value); }
static void run(void);
int main(void) { run(); return 0; }
"""

_AVR = r"""
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
static void put(char letter) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = letter; }
static __attribute__((noinline)) void print(uint32_t value)
{
    put('<');
    for (int shift = 28; shift >= 0; shift -= 4) {
        const char digit = value >> shift & 15;
        put(digit < 10 ? '0' + digit : 'a' + digit - 10);
    }
    put('>');
    put('\n');
}
static inline uint32_t ticks(void) { return TCNT1; } /* of 8 cycles each */
static void run(void);
int main(void)
{
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1 << CS11;
    run();
    cli();
    sleep_mode(); /* the simulator ends here */
    return 0;
}
"""

_M4F = r"""
#define REGISTER(address) (*(volatile uint32_t *)(address))
static void semihost(int call, const void *argument)
{
    register int r0 __asm__("r0") = call;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}
static void print(uint32_t value)
{
    char line[] = "<00000000>\n";
    for (int i = 0; i < 8; ++i)
        line[8 - i] = "0123456789abcdef"[value >> 4 * i & 15];
    semihost(4, line);
}
/* SysTick counts down at 25 MHz, and the simulator runs an instruction in a nanosecond. */
static inline uint32_t ticks(void) { return 0xffffff - REGISTER(0xe000e018); } /* of 40 each */
static __attribute__((noinline)) void run(void);
void boot(void)
{
    REGISTER(0xe000ed88) |= 0xf << 20; /* the FPU on */
    REGISTER(0xe000e014) = 0xffffff;
    REGISTER(0xe000e010) = 5;
    run();
    semihost(0x18, (const void *)0x20026); /* exit */
}
__attribute__((section(".vectors"), used))
static const struct { uint32_t stack; void (*reset)(void); } vectors = {0x20010000, boot};
"""


@dataclass(frozen=True)
class Board:
    compiler: str
    simulator: str  # takes the program as its last argument
    support: str

    def missing(self) -> list[str]:
        tools = [each.split()[0] for each in (self.compiler, self.simulator) if each]
        return [tool for tool in tools if not shutil.which(tool)]

    def run(self, header: str, program: str, *flags: str) -> Array:
        """What the program prints. `header` is its controller.h."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "controller.h").write_text(header, encoding="utf-8")
            source = f'#include <stdint.h>\n#include "controller.h"\n{self.support}{program}'
            Path(folder, "main.c").write_text(source)
            _call([*self.compiler.split(), *STRICT, *flags, "main.c", "-o", "main.elf"], folder)
            printed = _call([*self.simulator.split(), "./main.elf"], folder)
        return np.array([int(each, 16) for each in re.findall(r"<(\w{8})>", printed)], np.uint32)


def _call(command: list[str], folder: str) -> str:
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(command, cwd=folder, timeout=120, check=False, **pipes)
    printed = done.stdout.decode(errors="replace")
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{printed}")
    return printed


HOST = Board("cc -std=c99 -pedantic -O1", "", _HOST)
HOST_CPP = Board("c++ -xc++ -pedantic -O1", "", _HOST)
ATMEGA = Board("avr-gcc -std=c99 -Os -mmcu=atmega328p", "simavr -m atmega328p -f 16000000", _AVR)
M4F = Board(
    "arm-none-eabi-gcc -std=c99 -O2 -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 "
    "-nostartfiles -Wl,--entry=boot,--section-start=.vectors=0,-Ttext=0x100",
    "qemu-system-arm -M mps2-an386 -display none -semihosting -icount shift=0 -kernel",
    _M4F,
)
