/* Starts `main` on QEMU's Cortex-M7 board, and reports the instructions that it took. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0xE000E010)
#define TIMER_RELOAD REGISTER(0xE000E014)
#define TIMER_COUNT REGISTER(0xE000E018)

/* With `-icount shift=0` an instruction takes a nanosecond, and the timer runs at 25 MHz. */
enum { INSTRUCTIONS_PER_COUNT = 40, LONGEST = 0xFFFFFF };

void initialise_monitor_handles(void);
int main(void);
void _fini(void) {}

void reset(void) {
    COPROCESSOR_ACCESS |= 0xF << 20; /* The floating-point unit. */
    __asm volatile("dsb; isb");
    initialise_monitor_handles();
    TIMER_RELOAD = LONGEST, TIMER_COUNT = 0, TIMER_CONTROL = 5;
    int status = main();
    printf("# %lu instructions\n", (LONGEST - TIMER_COUNT) * INSTRUCTIONS_PER_COUNT);
    exit(status);
}

/* The stack begins at the top of the 4 MB of memory, into which QEMU loads everything. */
__attribute__((section(".vectors"), used)) void (*const vectors[])(void) = {
    (void (*)(void))0x400000, reset};
