"""Programs that call exported controllers: on this machine, on an AVR and on a Cortex-M.

A program holds its states as bits and prints its answers as bits, so no flag can change either.
"""

import re
import subprocess
from string import Template
from typing import NamedTuple

import numpy as np
from tools import require

WARNINGS = ["-Wall", "-Wextra", "-Wshadow", "-Wundef", "-Werror"]
_AVR = """
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#define STORED PROGMEM /* Read by a 16-bit pointer, so the tables must not push it past 64 kB. */
#define LOAD(word) pgm_read_dword(&word)
static void put(char letter)
{
    UCSR0B = 1 << TXEN0;
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = letter;
}
static void stop(void) { cli(); sleep_mode(); }
"""
_IN_RAM = """
#define STORED
#define LOAD(word) word
"""
_HOSTED = """
#include <stdio.h>
static void put(char letter) { putchar(letter); }
static void stop(void) {}
"""
# qemu-arm runs the chip's instructions, and gives it Linux's calls to write and to exit.
_ARM = """
__attribute__((naked, noinline)) static void linux_call(int a, char *b, int c, int number)
{
    __asm__("push {r7, lr}; mov r7, r3; svc 0; pop {r7, pc}");
}
static void put(char letter) { linux_call(1, &letter, 1, 4); }
static void stop(void) { linux_call(0, 0, 0, 1); }
"""
_MAIN = Template("""
#include <stdint.h>
typedef union { $real value; $word bits; } word_t;
static const $word STORED given[$count][$n] = {$states};
static void show($word bits)
{
    int shift;
    for (shift = $width - 4; shift >= 0; shift -= 4) put("0123456789abcdef"[bits >> shift & 15]);
    put('\\n');
}
static void try_all(int (*eval)(const $real *, $real *), int failures)
{
    volatile word_t word;
    $real x[$n], u[$m];
    int i, k;
    show(failures);
    for (k = 0; k < $count; k++) {
        for (i = 0; i < $n; i++) { word.bits = LOAD(given[k][i]); x[i] = word.value; }
        show(eval(x, u));
        for (i = 0; i < $m; i++) { word.value = u[i]; show(word.bits); }
    }
}
int main(void) { $calls stop(); return 0; }
""")


class Answers(NamedTuple):
    failures: int  # of the self-test
    statuses: np.ndarray
    inputs: np.ndarray


def build(folder, exports, states, m, command, prelude=None):
    """Compile ``folder/program`` by ``command``, and return what the compiler did.

    With a ``prelude``, the program is one unit that includes the sources after that text.
    """
    compiler, *flags = command.split()
    require(compiler)
    width, lines, sources = 8 * states.itemsize, [prelude or ""], []
    for export in exports:
        lines += [f'#include "{path}"' for path in export.files[: 1 if prelude is None else 3]]
        sources += export.files[1:] if prelude is None else []
    if compiler.startswith("avr"):
        lines.append(_AVR)
    elif compiler.startswith("arm"):
        lines += [_IN_RAM, _ARM]
        flags += ["-nostartfiles", "-Wl,-e,main", "-Wl,-Ttext=0x10000", "-Wno-unused-parameter"]
    else:
        lines += [_IN_RAM, _HOSTED]
    rows = states.view(f"u{states.itemsize}").tolist()
    prefixes = [export.files[0].stem for export in exports]
    main = _MAIN.substitute(
        real={32: "float", 64: "double"}[width],
        word=f"uint_least{width}_t",
        width=width,
        count=len(states),
        n=states.shape[1],
        m=m,
        states=",".join("{" + ",".join(map(hex, row)) + "}" for row in rows),
        calls="".join(f"try_all({name}_eval, {name}_self_test());" for name in prefixes),
    )
    (folder / "main.c").write_text("\n".join([*lines, main]))
    language = ["-x", "c++"] * compiler.endswith("++")
    words = [compiler, *WARNINGS, *flags, *language, *sources, "main.c", "-o", "program"]
    return subprocess.run(words, cwd=folder, capture_output=True, text=True)


def run(folder, exports, states, m, command, prelude=None):
    """The ``Answers`` of each export at ``states``, in the program that ``command`` builds."""
    built = build(folder, exports, states, m, command, prelude)
    assert built.returncode == 0, built.stderr
    words = ["./program"]
    if chip := re.search(r"-mmcu=(\w+)", command):
        words = ["simavr", "-m", chip[1], "-f", "16000000", "program"]
    elif command.startswith("arm"):
        words = ["qemu-arm", "-cpu", "max", "program"]
    if words != ["./program"]:
        require(words[0])
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=600)
    printed = re.findall(rf"[0-9a-f]{{{2 * states.itemsize}}}", done.stdout + done.stderr)
    numbers = np.array([int(word, 16) for word in printed], f"u{states.itemsize}")
    answers = []
    for part in numbers.reshape(len(exports), 1 + len(states) * (1 + m)):
        rows = part[1:].reshape(-1, 1 + m)
        answers.append(Answers(part[0], rows[:, 0], rows[:, 1:].copy().view(states.dtype)))
    return answers
