/* Runs the self-test of the export named k on bare metal, and prints what it took. Link with --wrap=k_step. */
#include <stdint.h>

#include "k.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define SYSTICK REGISTER(0xE000E018) /* counts down, in 24 bits */
#define PAINT 0xDEADBEEFu

extern uint32_t data_first[], data_end[], data_stored[], bss_end[], stack_top[];
static uint32_t longest;

static void ask_host(uint32_t service, const void *argument)
{
    register uint32_t r0 __asm__("r0") = service;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number)
{
    char text[12] = {0}, *first = text + 10;
    *first = ' ';
    do *--first = (char)('0' + number % 10);
    while (number /= 10);
    ask_host(4, first);
}

/* A step has three to six arguments, and does not read the others. */
int __real_k_step(void *a, const void *b, const void *c, void *d, void *e, void *f);
int __wrap_k_step(void *a, const void *b, const void *c, void *d, void *e, void *f)
{
    const uint32_t before = SYSTICK;
    const int status = __real_k_step(a, b, c, d, e, f);
    const uint32_t ticks = (before - SYSTICK) & 0xFFFFFF;
    if (ticks > longest) longest = ticks;
    return status;
}

/* The failed step or 0, the bytes of stack, the ticks of the longest step, and those of 20,000 instructions. */
static void __attribute__((noinline)) measure(void)
{
    volatile uint32_t *word = bss_end;
    while ((uintptr_t)word < (uintptr_t)stack_top - 128) *word++ = PAINT;
    REGISTER(0xE000E014) = 0xFFFFFF;
    REGISTER(0xE000E010) = 5;
    while (!SYSTICK) {}
    uint32_t n = 10000, ticks = SYSTICK;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(n) : : "cc");
    ticks -= SYSTICK;
    print((uint32_t)k_selftest());
    for (word = bss_end; *word == PAINT; word++) {}
    print((uint32_t)(stack_top - word) * 4);
    print(longest);
    print(ticks);
}

void start(void)
{
    REGISTER(0xE000ED88) |= 0xFu << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    for (volatile uint32_t *word = data_first; word < bss_end; word++)
        *word = word < data_end ? data_stored[word - data_first] : 0;
    measure();
    ask_host(0x18, (void *)0x20026);
}

static void fault(void) { ask_host(0x18, (void *)0x20023); }

static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} VECTORS __attribute__((section(".vectors"), used)) = {stack_top, {start, fault, fault}};
