#include "filters.h"

#include <string.h>

#define BRANCH_BYTES 5     /* the opcode and a 32-bit displacement */
#define TARGET_BITS 25     /* displacements within 16 MiB either way: their top byte is 0x00 or 0xFF */
#define MIN_BLOCK 512      /* in less, no filter repays its byte and the trial */
#define MIN_X86_GAIN 8     /* more repeated targets than chance gives in other data */
#define RECENT_BITS 9      /* remembers the few hundred functions that most calls go to */
#define STRIDE_PROBES 1024 /* bytes of the sample on which strides are compared */

static bool is_branch(uint8_t opcode)
{
    return (opcode & 0xFE) == 0xE8;
}

static bool is_near(const uint8_t *branch)
{
    return branch[4] == 0x00 || branch[4] == 0xFF;
}

static uint32_t low_first(const uint8_t *branch)
{
    return branch[1] | branch[2] << 8 | branch[3] << 16 | (uint32_t)branch[4] << 24;
}

/* Both directions see the same branches: opcodes never change, the four bytes after one are always
 * skipped, and a near operand stays near. Targets are stored high byte first, which predicts best. */
static void convert_branches(uint8_t *data, size_t size, bool undo)
{
    for (size_t i = 0; i + BRANCH_BYTES <= size; i++) {
        uint8_t *branch = data + i;
        if (!is_branch(*branch))
            continue;
        if (is_near(branch)) {
            uint32_t end = (uint32_t)(i + BRANCH_BYTES), value;
            if (undo)
                value = (branch[3] | branch[2] << 8 | branch[1] << 16 | (uint32_t)branch[4] << 24) - end;
            else
                value = low_first(branch) + end;
            branch[undo ? 1 : 3] = (uint8_t)value;
            branch[2] = (uint8_t)(value >> 8);
            branch[undo ? 3 : 1] = (uint8_t)(value >> 16);
            branch[4] = value >> (TARGET_BITS - 1) & 1 ? 0xFF : 0x00;
        }
        i += BRANCH_BYTES - 1;
    }
}

static bool is_delta16(uint8_t filter)
{
    return filter >= CFS_FILTER_DELTA16;
}

/* How many bytes back a difference filter looks. */
static size_t distance_of(uint8_t filter)
{
    return (size_t)(filter % CFS_FILTER_STRIDES + 1) << is_delta16(filter);
}

/* Add `sign` times the earlier values in `plain` to `data`, which may be the same buffer. */
static void add_earlier(uint8_t filter, const uint8_t *plain, uint8_t *data, size_t size, int sign)
{
    size_t distance = distance_of(filter);
    if (!is_delta16(filter)) {
        for (size_t i = distance; i < size; i++)
            data[i] = (uint8_t)(data[i] + sign * plain[i - distance]);
        return;
    }
    for (size_t i = distance; i + 1 < size; i += 2) {
        int earlier = plain[i - distance] | plain[i - distance + 1] << 8;
        unsigned word = (unsigned)((data[i] | data[i + 1] << 8) + sign * earlier);
        data[i] = (uint8_t)word;
        data[i + 1] = (uint8_t)(word >> 8);
    }
}

bool cfs_filter_valid(uint8_t filter)
{
    return filter <= CFS_FILTER_X86 ||
           (filter >= CFS_FILTER_DELTA8 && filter < CFS_FILTER_DELTA16 + CFS_FILTER_STRIDES);
}

void cfs_filter_apply(uint8_t filter, const uint8_t *src, uint8_t *dst, size_t size)
{
    memcpy(dst, src, size);
    if (filter == CFS_FILTER_X86)
        convert_branches(dst, size, false);
    else if (filter != CFS_FILTER_NONE)
        add_earlier(filter, src, dst, size, -1);
}

void cfs_filter_undo(uint8_t filter, uint8_t *data, size_t size)
{
    if (filter == CFS_FILTER_X86)
        convert_branches(data, size, true);
    else if (filter != CFS_FILTER_NONE)
        add_earlier(filter, data, data, size, +1);
}

/* Note `value` in a small cache, and return whether it was there already. */
static bool repeats(uint32_t *recent, uint32_t value)
{
    uint32_t *slot = &recent[value * 0x9E3779B1u >> (32 - RECENT_BITS)];
    bool found = *slot == value;
    *slot = value;
    return found;
}

/* The x86 filter pays when calls repeat their targets more often than their displacements. */
static bool calls_share_targets(const uint8_t *src, size_t size)
{
    uint32_t targets[1 << RECENT_BITS] = {0}, displacements[1 << RECENT_BITS] = {0};
    const uint8_t *end = src + size - (BRANCH_BYTES - 1);
    int gain = 0;
    for (const uint8_t *call = src; (call = memchr(call, 0xE8, (size_t)(end - call))); call++)
        if (is_near(call))
            gain += repeats(targets, low_first(call) + (uint32_t)(call - src)) -
                    repeats(displacements, low_first(call));
    return gain >= MIN_X86_GAIN;
}

/* n log2 n in sixteenths of a bit, the logarithm being linear between powers of two. */
static uint32_t weighted_log(uint32_t n)
{
    uint32_t whole = 31 - (uint32_t)__builtin_clz(n | 1);
    return n * (16 * whole + (n << 4 >> whole & 15));
}

/* Roughly what an order-0 code spends on the bytes. */
static uint32_t entropy(const uint8_t *bytes, size_t size)
{
    uint32_t counts[256] = {0}, cost = weighted_log((uint32_t)size);
    for (size_t i = 0; i < size; i++)
        counts[bytes[i]]++;
    for (int byte = 0; byte < 256; byte++)
        cost -= weighted_log(counts[byte]);
    return cost;
}

/* The distance at which bytes differ least; a longer one must win clearly, as multiples tie. */
static unsigned closest_stride(const uint8_t *sample, size_t size)
{
    size_t end = size < STRIDE_PROBES ? size : STRIDE_PROBES;
    unsigned best = 1, least = UINT32_MAX;
    for (unsigned stride = 1; stride <= CFS_FILTER_STRIDES; stride++) {
        unsigned sum = 0;
        for (size_t i = CFS_FILTER_STRIDES; i < end; i++) {
            uint8_t up = sample[i] - sample[i - stride], down = -up;
            sum += up < down ? up : down;
        }
        if (sum < least - least / 8) {
            least = sum;
            best = stride;
        }
    }
    return best;
}

/* The difference filter that leaves the least entropy, if that is clearly less than with none.
 * The closest stride's divisors are tried too: a steady drift can favour a multiple of the true one. */
static uint8_t nominate_delta(const uint8_t *sample, size_t size, uint8_t *filtered)
{
    uint8_t best = CFS_FILTER_NONE;
    unsigned closest = closest_stride(sample, size);
    uint32_t least = entropy(sample, size);
    least -= least / 16;
    for (unsigned stride = 1; stride <= closest; stride++) {
        uint8_t candidates[] = {CFS_FILTER_DELTA8 + stride - 1, CFS_FILTER_DELTA16 + stride / 2 - 1};
        for (unsigned i = 0; closest % stride == 0 && i < 2 - stride % 2; i++) {
            cfs_filter_apply(candidates[i], sample, filtered, size);
            uint32_t cost = entropy(filtered, size);
            if (cost < least) {
                least = cost;
                best = candidates[i];
            }
        }
    }
    return best;
}

static uint8_t choose_delta(const uint8_t *sample, size_t size, cfs_filter_trial trial, void *context)
{
    uint8_t filtered[CFS_FILTER_SAMPLE], best = nominate_delta(sample, size, filtered);
    if (best == CFS_FILTER_NONE || !trial)
        return best;

    /* A short sample flatters differences, which a model learns sooner, so they must win clearly. */
    cfs_filter_apply(best, sample, filtered, size);
    ptrdiff_t without = trial(sample, size, context), with = trial(filtered, size, context);
    return with >= 0 && with < without - without / 16 ? best : CFS_FILTER_NONE;
}

uint8_t cfs_filter_choose(const uint8_t *src, size_t size, cfs_filter_trial trial, void *context)
{
    if (size < MIN_BLOCK)
        return CFS_FILTER_NONE;
    if (calls_share_targets(src, size))
        return CFS_FILTER_X86;
    size_t length = size < CFS_FILTER_SAMPLE ? size : CFS_FILTER_SAMPLE;
    size_t middle = (size - length) / 4 * 2; /* past any file header, and aligned for words */
    return choose_delta(src + middle, length, trial, context);
}
