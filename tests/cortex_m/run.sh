#!/usr/bin/env bash
# The C example on an emulated Cortex-M7, against the same loop in Python.
# It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
set -euo pipefail
cd "$(dirname "$0")/../.."
flags=(-mcpu=cortex-m7 -mfpu=fpv5-d16 -mfloat-abi=hard -Os -std=c99 -ffp-contract=off
    -fno-strict-aliasing -ffunction-sections -Wall -Wextra -I build/c)

arm-none-eabi-gcc "${flags[@]}" -c build/c/flockopt.c -o build/c/cortex_m.o
arm-none-eabi-gcc "${flags[@]}" -std=gnu99 --specs=rdimon.specs -nostartfiles \
    -Wl,--gc-sections,--entry=reset,--undefined=vectors,--section-start=.vectors=0 \
    tests/cortex_m/start.c examples/embedded/in_c.c build/c/cortex_m.o -lm -o build/c/loop.elf
timeout 60 qemu-system-arm -M mps2-an500 -nographic -nic none -semihosting -icount shift=0 \
    -kernel build/c/loop.elf </dev/null | tee build/c/loop.txt
arm-none-eabi-nm --print-size --radix=d build/c/loop.elf |
    awk '/ [tT] (__pyx_|flockopt_)/ { code += $2 } END { print code, "bytes of code are ours" }'
"$PYTHON" - <<'END'
import numpy as np
from examples.embedded.in_numba import control_loop, steppers

np.testing.assert_allclose(np.loadtxt("build/c/loop.txt"), control_loop(*steppers(), 200), atol=1e-9)
END
