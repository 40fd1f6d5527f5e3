// Runs a grid on one host thread, with a fiber for each CUDA thread.
//
// The schedule is hostile. Blocks, warps and lanes go in random order, and a warp runs all the way to its next
// barrier before another warp moves. Shared memory starts as NaN. A missing barrier therefore changes the result.

#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include "cuda.h"

constexpr unsigned WARP = 32, MAX_THREADS = 1024, STACK_BYTES = 1 << 16, SHARED_BYTES = 48 << 10;

Dim threadIdx, blockIdx, blockDim, gridDim;
alignas(16) unsigned char shared_memory[2 * SHARED_BYTES];

namespace {

enum Stop { SHUFFLE, BARRIER, EXIT, DIVERGED };

struct Fiber {
    void* registers[5];
    bool started;
    Stop stop;
    unsigned mask, source;
    unsigned long sent, received;
} fibers[MAX_THREADS], scheduler, *running;

const Launch* current;
void (*body)(const Launch&);

// swapcontext would make a system call on every switch.
[[gnu::noinline]] void jump_to(Fiber& fiber) { __builtin_longjmp(fiber.registers, 1); }

[[gnu::noinline]] void pause(Stop stop) {
    running->stop = stop;
    if (!__builtin_setjmp(running->registers)) jump_to(scheduler);
}

void serve() {
    for (;; pause(EXIT)) body(*current);
}

[[gnu::noinline]] void start() {
    static ucontext_t context;
    running->started = true;
    getcontext(&context);
    context.uc_stack = {malloc(STACK_BYTES), 0, STACK_BYTES};
    makecontext(&context, serve, 0);
    setcontext(&context);
}

[[gnu::noinline]] void resume(unsigned thread) {
    threadIdx = {thread % blockDim.x, thread / blockDim.x};
    running = &fibers[thread];
    if (!__builtin_setjmp(scheduler.registers)) running->started ? jump_to(*running) : start();
}

// Visits 0, ..., count - 1 from a random start, forwards or backwards.
template <class Visit>
void in_random_order(unsigned count, Visit visit) {
    const unsigned long first = lrand48() % count, step = lrand48() % 2 ? 1 : count - 1;
    for (unsigned i = 0; i < count; ++i) visit((first + i * step) % count);
}

Stop run_warp(unsigned warp) {
    Fiber* lanes = fibers + warp * WARP;
    for (;;) {
        in_random_order(WARP, [&](unsigned lane) { resume(warp * WARP + lane); });
        for (unsigned i = 0; i < WARP; ++i)
            if (lanes[i].stop != lanes[0].stop || (lanes[i].stop == SHUFFLE && ~lanes[i].mask))
                return DIVERGED;
        if (lanes[0].stop != SHUFFLE) return lanes[0].stop;
        for (unsigned i = 0; i < WARP; ++i) lanes[i].received = lanes[lanes[i].source % WARP].sent;
    }
}

const char* run_block(unsigned warps) {
    memset(shared_memory, 0xff, sizeof shared_memory);
    for (unsigned stops = 0; stops != 1 << EXIT;) {
        stops = 0;
        in_random_order(warps, [&](unsigned warp) { stops |= 1 << run_warp(warp); });
        if (stops != 1 << BARRIER && stops != 1 << EXIT) {
            for (Fiber& fiber : fibers) fiber.started = false;
            return "threads diverged at a barrier or a shuffle";
        }
    }
    const unsigned char* beyond = shared_memory + current->shared_bytes;
    const bool untouched = *beyond == 0xff && !memcmp(beyond, beyond + 1, SHARED_BYTES - 1);
    return untouched ? nullptr : "a write beyond the block's shared memory";
}

}  // namespace

void __syncthreads() { pause(BARRIER); }

unsigned long exchange(unsigned mask, unsigned long word, unsigned lane) {
    running->mask = mask, running->sent = word, running->source = lane;
    pause(SHUFFLE);
    return running->received;
}

const char* run_grid(const Launch& launch, void kernel(const Launch&)) {
    const unsigned threads = launch.block.x * launch.block.y;
    if (!launch.grid.x || launch.grid.y != 1) return "the grid must be one row of blocks";
    if (!threads || threads > MAX_THREADS || threads % WARP) return "a block must be 1 to 32 whole warps";
    if (launch.shared_bytes > SHARED_BYTES) return "too much shared memory";

    current = &launch, body = kernel, gridDim = launch.grid, blockDim = launch.block;
    srand48(launch.seed);
    const char* error = nullptr;
    in_random_order(gridDim.x, [&](unsigned block) {
        blockIdx = {block, 0};
        if (!error) error = run_block(threads / WARP);
    });
    return error;
}
